"""A caller's own array, sparse matrix or linear operator, as an Operator."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl import checks
from fastjl.backends import is_sparse, tables
from fastjl.backends.base import Backend
from fastjl.backends.dtypes import Array, precision_of, result_dtype
from fastjl.operators.inputs import as_input, on_host
from fastjl.operators.maps import Adjoint, Map, RealMap
from fastjl.operators.matrices import Matrix
from fastjl.operators.operator import Operator, composed
from fastjl.operators.recipes import builds


class _ComplexMatrix(Map):
    is_complex = True

    def __init__(self, real: Map, imaginary: Map) -> None:
        self.real, self.imaginary, self.m, self.n = real, imaginary, real.m, real.n

    def forward(self, backend: Backend, x: Array, out: Array) -> None:
        out[...] = self.real.applied(backend, x, out)
        out += self.imaginary.applied(backend, x, out) * out.dtype.type(1j)

    def adjoint(self, backend: Backend, y: Array, out: Array) -> None:
        out[...] = Adjoint(self.real).applied(backend, y, out)
        out -= Adjoint(self.imaginary).applied(backend, y, out) * out.dtype.type(1j)


class _SparseMatrix(RealMap):
    def __init__(self, matrix: Any) -> None:
        self.table, (self.m, self.n) = tables.GivenSparse(matrix), map(int, matrix.shape)

    def multiply(self, backend: Backend, x: Array, out: Array, adjoint: bool) -> None:
        kernel = backend.given_sparse(self.table, out.dtype)
        (kernel.adjoint if adjoint else kernel.forward)(x, out)


class _Foreign(Map):
    """Another library's linear operator. It decides which arrays it can take."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, (self.m, self.n) = matrix, map(int, matrix.shape)
        self.is_complex = np.dtype(matrix.dtype).kind == "c"
        self.packages = {kind.__module__.partition(".")[0] for kind in type(matrix).__mro__}

    def forward(self, backend: Backend, x: Array, out: Array) -> None:
        self._multiply(backend, self.matrix.matmat, x, out)

    def adjoint(self, backend: Backend, y: Array, out: Array) -> None:
        self._multiply(backend, self.matrix.rmatmat, y, out)

    def _multiply(self, backend: Backend, product: Any, x: Array, out: Array) -> None:
        backend.refuse_capture("it holds another library's operator")
        if backend.xp is not np and type(self.matrix).__module__.startswith("scipy."):
            raise TypeError("this operator holds a SciPy operator, which cannot act on CuPy arrays")
        columns = backend.cast(x, out.dtype).T  # copied below, so that it is free to change them
        if backend.xp is np and "cupyx" in self.packages:  # as in to_dense and the diagnostics
            out[...] = product(sys.modules["cupy"].array(columns)).get().T
        else:
            out[...] = product(backend.xp.array(columns)).T


def as_operator(name: str, value: Any) -> Operator:
    return value if isinstance(value, Operator) else _matrix(value, name)


@builds("matrix")
def _matrix(values: Any, name: str = "the matrix") -> Operator:
    foreign = hasattr(values, "matmat") and hasattr(values, "rmatmat")
    if not foreign:
        values = on_host(as_input(values))
        if not is_sparse(values):
            precision_of(values.dtype)
    if len(values.shape) != 2 or 0 in values.shape:
        raise ValueError(f"{name} must be a matrix or an operator, got {checks.described(values)}")
    if foreign:
        return composed("matrix", _Foreign(values), values=values)

    # A copy, so that a later change to the caller's matrix cannot reach the operator.
    sparse, is_complex = is_sparse(values), values.dtype.kind == "c"
    if sparse:
        values = values.tocsr().astype(complex if is_complex else float)
    else:
        values = np.array(values, result_dtype(values.dtype, False), order="F")
    parts = [values.real, values.imag] if is_complex else [values]
    maps = [_SparseMatrix(part) if sparse else _dense_matrix(part) for part in parts]
    return composed("matrix", maps[0] if len(maps) == 1 else _ComplexMatrix(*maps), values=values)


def _dense_matrix(values: NDArray[Any]) -> Matrix:
    m, n = values.shape
    return Matrix(tables.GivenDense(m, range(n), values.transpose))
