"""E = BC: blockwise SORS, then a dense matrix (Iwen, Schmidt and Tavakoli, eq. 4)."""

from typing import Literal

from fastjl import checks
from fastjl.families.sors import SignedSampling, signed_sampling
from fastjl.families.unstructured import DISTRIBUTIONS, Distribution
from fastjl.maps import transforms
from fastjl.maps.algebra import Product
from fastjl.maps.base import Map
from fastjl.maps.matrices import independent_entries
from fastjl.maps.transforms import Basis
from fastjl.operators.operator import Operator
from fastjl.operators.recipes import Recipe
from fastjl.streams import Seed, resolve_seed


class BlockSors(SignedSampling):
    """An `Operator` from `fastjl.block_sors`, which also shows its factors and random choices."""

    _map: Product

    @property
    def m1(self) -> int:
        """The number of rows kept in each block."""
        return self._table.m

    @property
    def block_size(self) -> int:
        """The length of a block. The last one is padded with zeros."""
        return self._table.size

    @property
    def B(self) -> Operator:
        """The dense second stage, with its factor 1 / sqrt(m)."""
        return factor(self, "B")

    @property
    def C(self) -> Operator:
        """The first stage: the signs, then the kept rows of the transform of every block."""
        return factor(self, "C")


def block_sors(
    m: int,
    n: int,
    *,
    m1: int | None = None,
    basis: Basis = "hadamard",
    outer: Distribution = "gaussian",
    seed: Seed = None,
    replace: bool = False,
) -> BlockSors:
    """Make an embedding in two stages, E = BC: `sors` on each block, then a small dense matrix.

    It needs more rows than `min_dim` gives, even on dense input: about 1.5 times as many with the
    default `m1`. Like one round of `sors`, it is weakest on a few neighbouring non-zeros.

    Parameters
    ----------
    m : int
        The length of an embedded vector, from 1 to n.
    n : int
        The length of an input vector.
    m1 : int, optional
        The rows kept in each block of m1**2 entries. A vector within one block has a variance
        of about 2 / m1 + 2 / m, so the default is 2 m, or the padded n if that is less.
    basis : {"hadamard", "dct", "dft"}
        The transform: Walsh-Hadamard, which is the fastest; the DCT of type II; or the DFT,
        whose results are complex.
    outer : {"gaussian", "rademacher"}
        The entries of the dense matrix B.
    seed : int, Generator, RandomState or None
        The same integer always gives the same matrix. Otherwise one is drawn, and kept as the
        operator's `seed`.
    replace : bool
        Whether a row of the transform may be kept twice, as it may in the paper.

    Returns
    -------
    BlockSors
        Of shape (m, n).

    Notes
    -----
    Blocks have b = min(m1**2, n) entries, padded as in `sors`. With U the orthonormal b x b
    matrix of the basis::

        C = sqrt(b / m1) * blockdiag(U[rows], U[rows], ...) @ diag(signs)
        E = B @ C

    References
    ----------
    Iwen, Schmidt and Tavakoli, "On Fast Johnson-Lindenstrauss Embeddings of Compact
    Submanifolds of R^N with Boundary" (2021), equation 4.

    Examples
    --------
    >>> import numpy as np, fastjl
    >>> E = fastjl.block_sors(16, 10_000, m1=32, seed=0)
    >>> E.block_size, E.C.shape, E.B.shape
    (1024, (320, 10000), (16, 320))
    """
    m, n = checks.shape(m, n)
    basis = checks.choice("basis", basis, transforms.BASES)
    outer = checks.choice("outer", outer, DISTRIBUTIONS)
    replace = checks.flag("replace", replace)
    most = min(transforms.padded_size(basis, n), checks.MAX_ROWS)
    m1 = min(2 * m, most) if m1 is None else checks.integer("m1", m1, 1, most)
    block_size = transforms.padded_size(basis, min(m1 * m1, n))
    seed = resolve_seed(seed)

    table = signed_sampling(basis, block_size, n, m1, seed, replace)
    inner = transforms.sampled(table)
    dense = independent_entries(outer, m, inner.m, seed)
    return BlockSors(Recipe.of(block_sors, locals()), Product(dense, inner), table)


def factor(of: BlockSors, name: Literal["B", "C"]) -> Operator:
    """Its name is a kind in saved files."""
    if not isinstance(of, BlockSors):
        raise TypeError(f"only block_sors has factors, got {checks.described(of)}")
    factors: dict[Literal["B", "C"], Map] = {"B": of._map.left, "C": of._map.right}
    name = checks.choice("name", name, factors)
    return Operator(Recipe.of(factor, locals()), factors[name])
