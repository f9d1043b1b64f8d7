"""A caller's own array, sparse matrix or linear operator, as an Operator."""

from typing import Any

import numpy as np

from fastjl import checks
from fastjl.backends import is_sparse, tables
from fastjl.backends.base import Backend
from fastjl.backends.dtypes import Array, precision_of, result_dtype
from fastjl.operators.inputs import as_input, on_host
from fastjl.operators.maps import Adjoint, Map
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


class _Foreign(Map):
    """Another library's matrix or operator. It decides which arrays it can take."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, (self.m, self.n) = matrix, map(int, matrix.shape)
        self.is_complex = np.dtype(matrix.dtype).kind == "c"

    def forward(self, backend: Backend, x: Array, out: Array) -> None:
        columns = self._columns_of(backend, x, out)
        out[...] = (
            self.matrix @ columns if is_sparse(self.matrix) else self.matrix.matmat(columns)
        ).T

    def adjoint(self, backend: Backend, y: Array, out: Array) -> None:
        columns = self._columns_of(backend, y, out)
        if is_sparse(self.matrix):
            out[...] = (self.matrix.T @ columns.conj()).conj().T
        else:
            out[...] = self.matrix.rmatmat(columns).T

    def _columns_of(self, backend: Backend, x: Array, out: Array) -> Array:
        if backend.xp is not np and type(self.matrix).__module__.startswith("scipy."):
            raise TypeError("this operator holds a SciPy matrix, which cannot act on CuPy arrays")
        return backend.xp.array(backend.cast(x, out.dtype).T)  # a copy, which it is free to change


def as_operator(name: str, value: Any) -> Operator:
    return value if isinstance(value, Operator) else _matrix(value, name)


@builds("matrix")
def _matrix(values: Any, name: str = "the matrix") -> Operator:
    foreign = is_sparse(values) or (hasattr(values, "matmat") and hasattr(values, "rmatmat"))
    if not foreign:
        values = on_host(as_input(values))
        precision_of(values.dtype)
    if len(values.shape) != 2 or 0 in values.shape:
        raise ValueError(f"{name} must be a matrix or an operator, got {checks.described(values)}")
    if foreign:
        values = values.copy() if is_sparse(values) else values
        return composed("matrix", _Foreign(values), values=values)

    # A copy, so that a later change to the caller's array cannot reach the operator.
    values = np.array(values, result_dtype(values.dtype, False), order="F")
    parts = [values.real, values.imag] if values.dtype.kind == "c" else [values]
    m, n = values.shape
    maps = [Matrix(tables.GivenDense(m, range(n), part.transpose)) for part in parts]
    return composed("matrix", maps[0] if len(maps) == 1 else _ComplexMatrix(*maps), values=values)
