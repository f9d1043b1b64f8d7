"""E = BC: blockwise SORS, then a dense matrix (Iwen, Schmidt and Tavakoli, eq. 4)."""

from fastjl import checks
from fastjl.operators import transforms
from fastjl.operators.maps import Map, Product
from fastjl.operators.operator import Operator, composed
from fastjl.operators.recipes import Recipe, builds
from fastjl.operators.sors import SignedSampling, listed_signs, signed_sampling
from fastjl.operators.unstructured import DISTRIBUTIONS, independent_entries
from fastjl.streams import Seed, resolve_seed


class BlockSors(SignedSampling):
    m1: int
    block_size: int
    _factors: dict[str, Map]

    @property
    def B(self) -> Operator:
        """The dense factor, with its 1 / sqrt(m)."""
        return _factor(self, "B")

    @property
    def C(self) -> Operator:
        """The signs, then sqrt(block_size / m1) * U[rows] on every block."""
        return _factor(self, "C")


@builds("block_sors")
def block_sors(
    m: int,
    n: int,
    *,
    m1: int | None = None,
    basis: str = "hadamard",
    outer: str = "gaussian",
    seed: Seed = None,
    replace: bool = False,
) -> BlockSors:
    """E = B C. C flips all signs and keeps the same m1 rows of U in each block of m1**2 entries.

    B is a "gaussian" or "rademacher" matrix, by `outer`. A vector within one block has variance
    about 2 / m1 + 2 / m, so m1 defaults to 2 m, or to the padded n if that is less. Blocks are no
    longer than n, and are padded as in `sors`. Like one round of `sors`, E falls short of a
    Gaussian matrix on inputs with a few neighbouring non-zeros.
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
    options = {"m1": m1, "basis": basis, "outer": outer, "seed": seed, "replace": replace}
    return BlockSors(
        Recipe("block_sors", {"m": m, "n": n, **options}),
        Product(dense, inner),
        seed,
        m1=m1,
        block_size=block_size,
        _factors={"B": dense, "C": inner},
        _rows=table.rows,
        _signs=listed_signs(seed, n),
    )


@builds("factor")
def _factor(of: BlockSors, name: str) -> Operator:
    if not isinstance(of, BlockSors):
        raise TypeError(f"only block_sors has factors, got {checks.described(of)}")
    name = checks.choice("name", name, of._factors)
    return composed("factor", of._factors[name], of=of, name=name)
