"""Constructions that start from other matrices."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl import checks
from fastjl.backends import tables
from fastjl.backends.base import Backend
from fastjl.backends.dtypes import Array
from fastjl.operators.maps import Adjoint, Map, Padding, chain
from fastjl.operators.matrices import Matrix, Signs
from fastjl.operators.operator import Operator, composed
from fastjl.operators.recipes import builds
from fastjl.operators.user_matrix import as_operator
from fastjl.streams import Indices, Seed, Stream, as_array, resolve_seed


class _Repeated(Map):
    """blockdiag(inner, inner, ...)."""

    def __init__(self, inner: Map, count: int) -> None:
        self.inner, self.count, self.is_complex = inner, count, inner.is_complex
        self.m, self.n = count * inner.m, count * inner.n

    def forward(self, backend: Backend, x: Array, out: Array) -> None:
        for rows in backend.row_chunks(x.shape[0], self.n):  # reshaping may copy
            blocks = x[rows].reshape(-1, self.inner.n)
            self.inner.forward(backend, blocks, out[rows].reshape(-1, self.inner.m))

    def adjoint(self, backend: Backend, y: Array, out: Array) -> None:
        _Repeated(Adjoint(self.inner), self.count).forward(backend, y, out)


@builds("with_random_signs")
def with_random_signs(Phi: Any, *, psi: Any = None, seed: Seed = None) -> Operator:
    """Phi D Psi: random signs make a matrix with the RIP a JL map (Krahmer and Ward, Thm. 3.1).

    `Phi` and the unitary `psi` may be arrays, sparse matrices or operators. Nothing is rescaled.
    """
    Phi = as_operator("Phi", Phi)
    n = Phi.shape[1]
    seed = resolve_seed(seed)
    # Its own stream: with the same seed, "signs" would cancel those inside Phi.
    factors = [Phi._map, Signs(Stream(seed, "flips", _nesting(Phi, "with_random_signs")), n)]
    if psi is not None:
        psi = as_operator("psi", psi)
        if psi.shape != (n, n):
            raise ValueError(f"psi has shape {psi.shape}; expected {(n, n)}")
        factors.append(psi._map)
    return composed("with_random_signs", chain(*factors), Phi=Phi, psi=psi, seed=seed)


def _nesting(Phi: Operator, kind: str) -> int:
    """How often this construction has already been applied, so that each layer draws afresh."""
    return 1 + _nesting(Phi._recipe.parameters["Phi"], kind) if Phi._recipe.kind == kind else 0


@builds("hashed")
def hashed(Phi: Any, m: int, *, seed: Seed = None) -> Operator:
    """H Phi: adds Phi's M rows, with random signs, into m buckets. Row i goes to i * m // M."""
    Phi = as_operator("Phi", Phi)
    rows = Phi.shape[0]
    m = checks.integer("m", m, 1, min(rows, checks.MAX_ROWS))
    checks.integer("Phi's rows", rows, high=2**32)
    seed = resolve_seed(seed)
    signs = Stream(seed, "buckets", _nesting(Phi, "hashed"))

    def build(columns: Indices) -> tuple[NDArray[Any], NDArray[Any]]:
        return as_array(columns) * m // rows, signs.signs(columns).astype(np.float64)

    buckets = Matrix(tables.Sparse(m, range(rows), 1, build))
    return composed("hashed", chain(buckets, Phi._map), Phi=Phi, m=m, seed=seed)


@builds("blockwise")
def blockwise(B: Any, A: Any, n: int) -> Operator:
    """B blockdiag(A, ..., A) on vectors of length n (Iwen, Schmidt and Tavakoli, eq. 1).

    The same A acts on every block, and the last block is padded with zeros.
    """
    B, A = as_operator("B", B), as_operator("A", A)
    n = checks.integer("n", n, high=checks.MAX_COLUMNS)
    inner = _Repeated(A._map, -(-n // A.shape[1]))
    if B.shape[1] != inner.m:
        raise ValueError(
            f"B has shape {B.shape}; expected {inner.m} columns, "
            f"for {inner.count} blocks with {A.shape[0]} outputs each"
        )
    padding = [Padding(inner.n, 0, n)] if inner.n > n else []
    return composed("blockwise", chain(B._map, inner, *padding), B=B, A=A, n=n)
