"""Sparse products on the device."""

import numpy as np

from fastjl import checks
from fastjl.backends.base import Kernel
from fastjl.backends.common.dtypes import Array, DType, SparseArray
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.kernels import blocks_for, with_layout


class SparseRows:
    """Multiplies each row of an array by a SciPy matrix, whose rows become the outputs."""

    def __init__(self, backend: CudaDevice, matrix: SparseArray, dtype: DType) -> None:
        checks.integer("on a GPU, the length for a sparse step", matrix.shape[1], high=2**31 - 1)
        matrix = matrix.tocsr()
        self.backend, self.dtype, self.outputs = backend, dtype, matrix.shape[0]
        self.team = 32 if matrix.nnz >= 32 * self.outputs else 1
        contents = (matrix.indptr, np.int64), (matrix.indices, np.int32), (matrix.data, dtype)
        self.tables = [backend.upload(values.astype(kind)) for values, kind in contents]

    def __call__(self, x: Array, out: Array) -> None:
        sizes = np.int64(out.size), np.int64(self.outputs), np.int32(self.team)
        arguments = *with_layout(x), *with_layout(out), *sizes, *self.tables
        blocks = blocks_for(self.team * out.size)
        self.backend.launch("sparse_product", self.dtype, blocks, *arguments)


class SparseProduct(Kernel):
    """Stores the matrix and its transpose, so that both products gather and need no atomics."""

    def __init__(self, backend: CudaDevice, transposed: SparseArray, dtype: DType) -> None:
        self._forward = SparseRows(backend, transposed.T, dtype)
        self._adjoint = SparseRows(backend, transposed, dtype)

    def forward(self, x: Array, out: Array) -> None:
        self._forward(x, out)

    def adjoint(self, y: Array, out: Array) -> None:
        self._adjoint(y, out)
