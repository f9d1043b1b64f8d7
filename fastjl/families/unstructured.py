"""Dense and sparse matrices with independent columns, and the random orthoprojector."""

import math
from functools import cache
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from fastjl import checks
from fastjl.backends.common import tables
from fastjl.maps.leaf import Leaf
from fastjl.maps.matrices import independent_entries
from fastjl.operators.operator import Operator
from fastjl.operators.recipes import Recipe
from fastjl.streams import Indices, Seed, Stream, expand, resolve_seed

Distribution: TypeAlias = Literal["gaussian", "rademacher"]
DISTRIBUTIONS: tuple[Distribution, ...] = get_args(Distribution)
_LEAST_DEFAULT_NNZ, MOST_NNZ = 8, 2**14


def check_stored(name: str, m: int, n: int) -> None:
    checks.integer(f"{name} stores its matrix, so m * n", m * n, high=tables.STORED_ENTRIES)


def gaussian(m: int, n: int, *, seed: Seed = None) -> Operator:
    """Make a dense Gaussian embedding: the reference for quality, at m n operations a vector.

    Parameters
    ----------
    m : int
        The length of an embedded vector, from 1 to n.
    n : int
        The length of an input vector.
    seed : int, Generator, RandomState or None
        The same integer always gives the same matrix. Otherwise one is drawn, and kept as the
        operator's `seed`.

    Returns
    -------
    Operator
        Of shape (m, n).

    Notes
    -----
    The entries are independent, with distribution N(0, 1 / m). Up to 2**26 entries are stored.
    A larger matrix is generated anew in each call, so pass whole batches.

    References
    ----------
    Morgenshtern, lecture notes "Compressed Sensing - Randomized Sampling" (2019), Lemmas 5 and
    6.

    Examples
    --------
    >>> import numpy as np, fastjl
    >>> A = fastjl.gaussian(200, 500, seed=0)
    >>> round(float(200 * A.to_dense().var()), 1)
    1.0
    """
    m, n = checks.shape(m, n)
    seed = resolve_seed(seed)
    return Operator(Recipe.of(gaussian, locals()), independent_entries("gaussian", m, n, seed))


def rademacher(m: int, n: int, *, seed: Seed = None) -> Operator:
    """Make a dense embedding of random signs, which is about as good as a Gaussian one.

    Parameters
    ----------
    m : int
        The length of an embedded vector, from 1 to n.
    n : int
        The length of an input vector.
    seed : int, Generator, RandomState or None
        The same integer always gives the same matrix. Otherwise one is drawn, and kept as the
        operator's `seed`.

    Returns
    -------
    Operator
        Of shape (m, n).

    Notes
    -----
    The entries are independent, and +1 / sqrt(m) or -1 / sqrt(m). Up to 2**26 entries are
    stored. A larger matrix is generated anew in each call, so pass whole batches.

    References
    ----------
    Krahmer and Ward, "New and Improved Johnson-Lindenstrauss Embeddings via the Restricted
    Isometry Property" (2011), section 4.
    """
    m, n = checks.shape(m, n)
    seed = resolve_seed(seed)
    return Operator(Recipe.of(rademacher, locals()), independent_entries("rademacher", m, n, seed))


def orthoprojector(m: int, n: int, *, seed: Seed = None) -> Operator:
    """Make an embedding that projects onto a uniformly random subspace, with orthogonal rows.

    Parameters
    ----------
    m : int
        The length of an embedded vector, from 1 to n.
    n : int
        The length of an input vector.
    seed : int, Generator, RandomState or None
        The same integer always gives the same matrix. Otherwise one is drawn, and kept as the
        operator's `seed`.

    Returns
    -------
    Operator
        Of shape (m, n).

    Notes
    -----
    A is sqrt(n / m) times the rows of `gaussian(m, n, seed=seed)` after Gram-Schmidt, so that A
    @ A.T is n / m times the identity. It is stored, up to 2**26 entries.

    References
    ----------
    Yap, Wakin and Rozell, "Stable Manifold Embeddings with Structured Random Matrices" (2013),
    section II.
    """
    m, n = checks.shape(m, n)
    check_stored("orthoprojector", m, n)
    seed = resolve_seed(seed)
    source: Any = independent_entries("gaussian", m, n, seed).table

    @cache
    def transposed() -> NDArray[Any]:
        q, r = np.linalg.qr(source.entries(range(n)))
        q *= np.sign(r.diagonal()) * np.sqrt(n / m)  # LAPACK's own choice of signs may vary
        return np.ascontiguousarray(q)

    linear = Leaf(tables.GivenDense(m, range(n), transposed))
    return Operator(Recipe.of(orthoprojector, locals()), linear)


def sparse_sign(m: int, n: int, *, nnz: int | None = None, seed: Seed = None) -> Operator:
    """Make an embedding with only a few non-zeros in each column, which suits sparse input.

    Parameters
    ----------
    m : int
        The length of an embedded vector, from 1 to n.
    n : int
        The length of an input vector.
    nnz : int, optional
        The non-zeros per column: by default sqrt(m) rounded up, but at least 8 and at most m.
        Fewer are faster, but let one-hot points collide. 1 gives CountSketch.
    seed : int, Generator, RandomState or None
        The same integer always gives the same matrix. Otherwise one is drawn, and kept as the
        operator's `seed`.

    Returns
    -------
    Operator
        Of shape (m, n).

    Notes
    -----
    The rows are cut into `nnz` bands. Each column has one entry, +1 / sqrt(nnz) or -1 /
    sqrt(nnz), at a random place in each band.

    Examples
    --------
    >>> import numpy as np, fastjl
    >>> A = fastjl.sparse_sign(20, 100, nnz=4, seed=0)
    >>> int(np.count_nonzero(A.to_dense()[:, 0]))
    4
    """
    m, n = checks.shape(m, n)
    usual = min(m, max(_LEAST_DEFAULT_NNZ, math.isqrt(m - 1) + 1))
    nnz = usual if nnz is None else checks.integer("nnz", nnz, 1, min(m, MOST_NNZ))
    seed = resolve_seed(seed)
    stream = Stream(seed, "sparse")

    def build(columns: Indices) -> tuple[NDArray[Any], NDArray[Any]]:
        edges = np.arange(nnz + 1, dtype=np.uint64) * np.uint64(m) // np.uint64(nnz)
        words = stream.words(expand(columns, nnz)).reshape(-1, nnz)
        rows = edges[:-1] + (words >> np.uint64(1)) % np.diff(edges)
        values = np.array([1, -1]) / np.sqrt(nnz)
        return rows.astype(np.int32), values.take(words.astype(np.uint8) & np.uint8(1))

    linear = Leaf(tables.SparseSigns(m, range(n), nnz, build, stream))
    return Operator(Recipe.of(sparse_sign, locals()), linear)
