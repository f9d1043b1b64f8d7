"""Dense and sparse matrices with independent columns, and the random orthoprojector."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl import checks
from fastjl.backends import tables
from fastjl.operators.matrices import Matrix
from fastjl.operators.operator import Operator, composed
from fastjl.operators.recipes import builds
from fastjl.streams import Indices, Seed, Stream, expand, resolve_seed

DISTRIBUTIONS = ("gaussian", "rademacher")
_STREAM_LENGTH = 2**62


def independent_entries(
    distribution: str, m: int, n: int, seed: int, part: int = 0, parts: int = 1
) -> Matrix:
    """One of `parts` independent matrices, which share the room for stored entries."""
    checks.integer("the number of entries", m * n, high=_STREAM_LENGTH)
    is_gaussian = distribution == "gaussian"
    stream = Stream(seed, "normals" if is_gaussian else "coins", part)
    return Matrix(tables.RandomDense(m, range(n), stream, is_gaussian, parts))


def check_stored(name: str, m: int, n: int) -> None:
    checks.integer(f"{name} stores its matrix, so m * n", m * n, high=tables.STORED_ENTRIES)


def _independent(distribution: str, m: int, n: int, seed: Seed) -> Operator:
    m, n = checks.shape(m, n)
    seed = resolve_seed(seed)
    return composed(
        distribution, independent_entries(distribution, m, n, seed), m=m, n=n, seed=seed
    )


@builds("gaussian")
def gaussian(m: int, n: int, *, seed: Seed = None) -> Operator:
    """Independent N(0, 1 / m) entries: stored up to 2**26, and beyond that generated in tiles."""
    return _independent("gaussian", m, n, seed)


@builds("rademacher")
def rademacher(m: int, n: int, *, seed: Seed = None) -> Operator:
    """Independent entries +-1 / sqrt(m): stored up to 2**26, and beyond that generated in tiles."""
    return _independent("rademacher", m, n, seed)


@builds("orthoprojector")
def orthoprojector(m: int, n: int, *, seed: Seed = None) -> Operator:
    """sqrt(n / m) times m orthonormal rows that span a uniformly random subspace.

    They are the rows of `gaussian(m, n, seed=seed)` after Gram-Schmidt. Up to 2**26 entries.
    """
    m, n = checks.shape(m, n)
    check_stored("orthoprojector", m, n)
    seed = resolve_seed(seed)
    source = independent_entries("gaussian", m, n, seed).table

    @cache
    def transposed() -> NDArray[Any]:
        q, r = np.linalg.qr(source.entries(range(n)))
        q *= np.sign(r.diagonal()) * np.sqrt(n / m)  # LAPACK's own choice of signs may vary
        return np.ascontiguousarray(q)

    linear = Matrix(tables.GivenDense(m, range(n), transposed))
    return composed("orthoprojector", linear, m=m, n=n, seed=seed)


@builds("sparse_sign")
def sparse_sign(m: int, n: int, *, nnz: int | None = None, seed: Seed = None) -> Operator:
    """`nnz` entries +-1 / sqrt(nnz) per column, one in each of `nnz` bands of rows.

    `nnz` defaults to 8, or to m if that is less. 1 gives CountSketch.
    """
    m, n = checks.shape(m, n)
    width = min(8, m) if nnz is None else checks.integer("nnz", nnz, 1, min(m, 2**14))
    seed = resolve_seed(seed)

    def build(columns: Indices) -> tuple[NDArray[Any], NDArray[Any]]:
        edges = np.arange(width + 1, dtype=np.uint64) * np.uint64(m) // np.uint64(width)
        words = Stream(seed, "sparse").words(expand(columns, width)).reshape(-1, width)
        rows = edges[:-1] + (words >> np.uint64(1)) % np.diff(edges)
        values = np.array([1, -1]) / np.sqrt(width)
        return rows.astype(np.int32), values.take(words.astype(np.uint8) & np.uint8(1))

    linear = Matrix(tables.Sparse(m, range(n), width, build))
    return composed("sparse_sign", linear, m=m, n=n, nnz=width, seed=seed)
