"""A least-squares problem, and the ways to read its matrix a block of rows at a time."""

import copy
import math
from collections.abc import Iterator

import numpy as np

from fastjl.array_kinds import is_sparse
from fastjl.backends.base import Backend, GradientKernel
from fastjl.backends.common.dtypes import FLOAT64, Array, DType, precision_of, result_dtype
from fastjl.least_squares.factoring import factoring_on, squares
from fastjl.operators.batching import as_csr
from fastjl.streams import Stream

_CHUNKS_IN_CACHE = 4  # a block is this many times smaller than the back end's work arrays
_LEAST_COUNTED_WIDTH = 128  # which bounds a block's height, and so the rounding of its sums
_MOST_COLUMNS_APART = 4


class Problem:
    """B's columns are scaled to about 1. For a real M, a complex column counts as two real ones.

    `precision` is that of the caller's numbers, and `dtype` the type to compute in.
    """

    def __init__(self, backend: Backend, M: Array, B: Array, ridge: float, seed: int) -> None:
        self.backend, self.xp, self.ridge, self.seed = backend, backend.xp, ridge, seed
        self.n, self.d = M.shape
        self.factoring, self.is_sparse = factoring_on(backend), is_sparse(M)
        self.precision = max(precision_of(M.dtype), precision_of(B.dtype))
        self.dtype = result_dtype(M.dtype, False, self.precision)
        self._result = result_dtype(B.dtype, False, self.dtype)
        self.M = as_csr(M, self.dtype) if self.is_sparse else M
        self._kernel = self._kernel_for(self.dtype)
        B = backend.cast(B, self._result)
        peaks = abs(B).max(axis=0).tolist()
        if not all(map(math.isfinite, peaks)):
            raise ValueError("b holds NaN or infinity; expected finite numbers")
        scales = [math.ldexp(0.5, math.frexp(peak)[1]) for peak in peaks]
        self._scales = self.xp.array(scales, self.precision)
        self.B = self.xp.ascontiguousarray(B / self._scales).view(self.dtype)

    def as_given(self, X: Array) -> tuple[Array, Array]:
        """The solutions for the caller's right-hand sides, and their residuals' lengths."""
        X = self.xp.ascontiguousarray(X, self.dtype)
        if self.has_kernel_for(X):
            squared = self._by_kernel(X, True)[-1]
        else:
            squared = sum(squares(block @ X - self.B[rows]) for rows, block in self.blocks())
        squared = squared if self._result == self.dtype else squared[::2] + squared[1::2]
        return X.view(self._result) * self._scales, squared**0.5 * self._scales

    def in_double_precision(self) -> "Problem":
        """The same problem, computed more exactly. A dense M is converted as it is read."""
        if (dtype := result_dtype(self.dtype, False, FLOAT64)) == self.dtype:
            return self
        twin = copy.copy(self)
        twin.M, twin.B = as_csr(self.M, dtype) if self.is_sparse else self.M, self.B.astype(dtype)
        twin.dtype, twin._kernel = dtype, twin._kernel_for(dtype)
        return twin

    def _kernel_for(self, dtype: DType) -> GradientKernel | None:
        """It would read a matrix in Fortran order too few rows at a time."""
        is_by_rows = self.is_sparse or abs(self.M.strides[0]) >= abs(self.M.strides[1])
        return self.backend.gradient_kernel(self.M, dtype) if is_by_rows else None

    def damped(self, top: Array, weight: float) -> Array:
        """A triangle and its targets, with that multiple of the identity added as further rows."""
        rows = self.xp.eye(*top.shape, dtype=top.dtype, order="F")
        rows *= weight
        return self.factoring.merged(top, rows, True)

    def random(self, columns: int, dtype: DType) -> Array:
        """d rows of numbers that are about as large as 1, to start a search from."""
        uniforms = Stream(self.seed, "probes").uniforms(range(self.d * columns))
        return self.xp.asarray((2 * uniforms - 1).reshape(self.d, columns), dtype)

    def blocks(self, height: int = 0) -> Iterator[tuple[slice, Array]]:
        """By default they stay in cache from one product to the next, or are whole if sparse."""
        if self.is_sparse and not height:
            yield slice(None), self.M
            return
        width = max(self.d, self.B.shape[1], _LEAST_COUNTED_WIDTH)
        height = height or max(64, self.backend.chunk_elements // _CHUNKS_IN_CACHE // width)
        for first in range(0, self.n, height):
            rows = slice(first, first + height)
            block = self.M[rows].toarray() if self.is_sparse else self.M[rows]
            yield rows, self.backend.cast(block, self.dtype)

    def refuse_non_finite(self) -> None:
        for _, block in self.blocks():
            if not self.xp.isfinite(block.data[: block.nnz] if self.is_sparse else block).all():
                raise ValueError("M holds NaN or infinity; expected finite numbers")

    def has_kernel_for(self, X: Array) -> bool:
        """It reads M once for each column, so for many a matrix product is faster."""
        return self._kernel is not None and X.shape[1] <= _MOST_COLUMNS_APART

    def _by_kernel(self, X: Array, has_targets: bool) -> Array:
        assert self._kernel
        sums, contiguous = np.empty((X.shape[1], self.d + 1)), np.ascontiguousarray
        for column, out in enumerate(sums):
            b = contiguous(self.B[:, column]) if has_targets else None
            self._kernel(contiguous(X[:, column]), b, out)
        return sums.T

    def gradient(self, X: Array, has_targets: bool = True) -> tuple[Array, Array]:
        """The gradient of half the objective, and the objective, in one read of M."""
        gradient, objective = self.ridge * X, squares(self.ridge**0.5 * X)
        if self.has_kernel_for(X):
            sums = self._by_kernel(X, has_targets)
            return np.add(gradient, sums[:-1], out=gradient), objective + sums[-1]
        for rows, block in self.blocks():
            residuals = block @ X - self.B[rows] if has_targets else block @ X
            objective += squares(residuals)
            gradient += (block.T @ residuals.conj()).conj()
        return gradient, objective
