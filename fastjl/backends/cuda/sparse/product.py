"""Sparse products on the device."""

import numpy as np

from fastjl import checks
from fastjl.backends.base import Kernel, kernel_for
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import DType, SparseArray
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.kernels import blocks_for, layout_of, variant
from fastjl.backends.steps import Step


class SparseRows:
    """Multiplies each row of an array by a SciPy matrix, whose rows become the outputs."""

    def __init__(self, backend: CudaDevice, matrix: SparseArray, dtype: DType) -> None:
        checks.integer("on a GPU, the length for a sparse step", matrix.shape[1], high=2**31 - 1)
        matrix = matrix.tocsr()
        self.backend, self.team = backend, 32 if matrix.nnz >= 32 * matrix.shape[0] else 1
        contents = (matrix.indptr, np.int64), (matrix.indices, np.int32), (matrix.data, dtype)
        self.tables = [backend.upload(values.astype(kind)) for values, kind in contents]

    def plan(self, given: ArrayForm, out: ArrayForm) -> Step:
        kernel = self.backend.launch.compiled(variant("sparse_product", out.dtype))
        (rows, outputs), source = out.shape, layout_of(given)
        rest = layout_of(out), rows * outputs, outputs, np.int32(self.team), *self.tables
        grid = (blocks_for(self.team * rows * outputs),)
        return Step(lambda x, out, _, stream: kernel.launch(grid, (x, source, out, *rest), stream))


@kernel_for("cuda", tables.Sparse, tables.GivenSparse)
class SparseProduct(Kernel):
    """Stores the matrix and its transpose, so that both products gather and need no atomics.

    Building entries on the host is slow, so they are uploaded whole and kept.
    """

    def __init__(
        self, backend: CudaDevice, table: tables.Sparse | tables.GivenSparse, dtype: DType
    ) -> None:
        is_given = isinstance(table, tables.GivenSparse)
        matrix = table.matrix if is_given else table.entries(table.columns).T  # type: ignore[union-attr]
        self._directions = [SparseRows(backend, each, dtype) for each in (matrix, matrix.T)]

    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        return self._directions[adjoint].plan(given, out)
