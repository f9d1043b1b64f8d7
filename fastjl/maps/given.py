"""Maps that hold a caller's own matrix or operator."""

import numpy as np

from fastjl.backends.base import Backend
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array, ForeignOperator, SparseArray
from fastjl.maps.algebra import Adjoint
from fastjl.maps.base import KernelMap, Map


class ComplexMatrix(Map):
    is_complex = True

    def __init__(self, real: Map, imaginary: Map) -> None:
        self.real, self.imaginary, self.m, self.n = real, imaginary, real.m, real.n

    def forward(self, backend: Backend, x: Array, out: Array) -> None:
        out[...] = self.real.applied(backend, x, out)
        out += self.imaginary.applied(backend, x, out) * out.dtype.type(1j)

    def adjoint(self, backend: Backend, y: Array, out: Array) -> None:
        out[...] = Adjoint(self.real).applied(backend, y, out)
        out -= Adjoint(self.imaginary).applied(backend, y, out) * out.dtype.type(1j)


class SparseMatrix(KernelMap):
    def __init__(self, matrix: SparseArray) -> None:
        self.table, (self.m, self.n) = tables.GivenSparse(matrix), map(int, matrix.shape)


class Foreign(Map):
    """Another library's linear operator. It decides which arrays it can take."""

    calls_library = True

    def __init__(self, operator: ForeignOperator) -> None:
        self.operator, (self.m, self.n) = operator, map(int, operator.shape)
        self.is_complex = np.dtype(operator.dtype).kind == "c"

    def forward(self, backend: Backend, x: Array, out: Array) -> None:
        columns = backend.cast(x, out.dtype).T
        out[...] = backend.call_foreign(self.operator, self.operator.matmat, columns).T

    def adjoint(self, backend: Backend, y: Array, out: Array) -> None:
        columns = backend.cast(y, out.dtype).T
        out[...] = backend.call_foreign(self.operator, self.operator.rmatmat, columns).T
