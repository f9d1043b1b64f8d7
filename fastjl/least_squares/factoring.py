"""The few dense factorisations that least squares needs: LAPACK's, or cuSOLVER's through CuPy.

Every triangular matrix here is upper triangular.
"""

import importlib
from functools import cache
from typing import Any

import numpy as np

from fastjl.backends.base import Backend
from fastjl.backends.common.dtypes import Array, DType

_MOST_NARROW = 128


def squares(X: Array) -> Array:
    """The squared length of each column."""
    if isinstance(X, np.ndarray):
        return np.einsum("ij,ij->j", X.conj(), X).real
    return (X.conj() * X).real.sum(axis=0)


@cache
def _lapack(name: str, dtype: DType) -> Any:
    import scipy.linalg

    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)


def _adjoint(dtype: DType) -> str:
    return "C" if dtype.kind == "c" else "T"


class OnHost:
    """Its QR routines are those that, unlike geqrf, do not slow down on OpenBLAS's threads."""

    def reduced(self, stack: Array, d: int) -> Array:
        """For [A, B] with A = QR of d columns, [R, Q^H B]. It may overwrite the stack."""
        dtype, width = stack.dtype, stack.shape[1]
        if width <= _MOST_NARROW:
            top, panel = np.zeros((width, width), dtype, "F"), min(width, 4 if width < 32 else 8)
            return _lapack("tpqrt", dtype)(0, panel, top, stack, True, True)[0][:d]
        panel = min(d, 32 if d < 800 else 64)
        vectors, factors, _ = _lapack("geqrt", dtype)(panel, stack[:, :d], True)
        top = np.zeros((d, width), dtype, "F")
        np.copyto(top[:, :d].T, vectors[:d].T, where=np.tri(d, dtype=bool))
        rest = _lapack("gemqrt", dtype)(vectors, factors, stack[:, d:], "L", _adjoint(dtype), True)
        top[:, d:] = rest[0][:d]
        return top

    def merged(self, top: Array, rows: Array, are_triangular: bool) -> Array:
        """`reduced` for the result of an earlier one above further rows."""
        d, dtype, top = len(top), top.dtype, np.array(top, order="F")
        panel, count = min(d, 8 if d <= _MOST_NARROW else 32), len(rows) * are_triangular
        _, vectors, factors, _ = _lapack("tpqrt", dtype)(
            count, panel, top[:, :d], rows[:, :d], True
        )
        if top.shape[1] > d:
            given = vectors, factors, top[:, d:], rows[:, d:]
            top[:, d:] = _lapack("tpmqrt", dtype)(count, *given, "L", _adjoint(dtype))[0]
        return top

    def cholesky(self, gram: Array) -> Array:
        """It holds NaN, or has no inverse, if `gram` is not positive definite."""
        R, failure = _lapack("potrf", gram.dtype)(gram)
        return R * np.nan if failure else R

    def inverse(self, R: Array) -> Array:
        """It is not finite if R is singular."""
        inverse, failure = _lapack("trtri", R.dtype)(R)
        return inverse * np.nan if failure else inverse

    def solved(self, R: Array, B: Array, adjoint: bool = False) -> Array:
        return _lapack("trtrs", R.dtype)(R, B, trans=2 * adjoint)[0]


class OnGpu(OnHost):
    def __init__(self, backend: Backend) -> None:
        self._cupy = backend.xp

    def reduced(self, stack: Array, d: int) -> Array:
        if stack.shape[1] <= 2 * d:  # factoring B too is cheaper than forming Q
            return self._cupy.linalg.qr(stack, "r")[:d]
        Q, R = self._cupy.linalg.qr(stack[:, :d])
        return self._cupy.hstack([R, Q.conj().T @ stack[:, d:]])

    def merged(self, top: Array, rows: Array, are_triangular: bool) -> Array:
        return self.reduced(self._cupy.vstack([top, rows]), len(top))

    def cholesky(self, gram: Array) -> Array:
        with importlib.import_module("cupyx").errstate(linalg="raise"):
            try:
                return self._cupy.linalg.cholesky(gram).conj().T
            except np.linalg.LinAlgError:
                return gram * np.nan

    def inverse(self, R: Array) -> Array:
        return self.solved(R, self._cupy.eye(len(R), dtype=R.dtype))

    def solved(self, R: Array, B: Array, adjoint: bool = False) -> Array:
        solve = importlib.import_module("cupyx.scipy.linalg").solve_triangular
        return solve(R, B, "C" if adjoint else "N")


@cache
def factoring_on(backend: Backend) -> OnHost:
    backend.require_library("cuBLAS")
    backend.require_library("cuSOLVER")
    return OnHost() if backend.device < 0 else OnGpu(backend)
