"""Sparse products on the device."""

from functools import partial

import numpy as np

from fastjl import checks
from fastjl.backends.base import Kernel, kernel_for
from fastjl.backends.common import tables
from fastjl.backends.common.bits import power_from
from fastjl.backends.common.dtypes import DType, SparseArray
from fastjl.backends.common.forms import CACHE_LINE_BYTES, ArrayForm
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.kernels import (
    VECTOR_BYTES,
    WARP,
    blocks_for,
    c_type,
    layout_of,
    variant,
)
from fastjl.backends.steps import Step, by_rows, chained

_SPAN = 128
_TERMS_PER_THREAD = 16  # with far fewer, adding up a team's sums would dominate
# Points are interleaved first if there are this many, and each number is read this often.
_LEAST_INTERLEAVED, _LEAST_READS = 8, 2
_LEAST_RESULTS = 4096  # with fewer, whole groups would leave too few warps to fill a device


class SparseRows:
    """Multiplies each row of an array by a SciPy matrix, whose rows become the outputs."""

    def __init__(self, backend: CudaDevice, matrix: SparseArray, dtype: DType) -> None:
        checks.integer("on a GPU, the length for a sparse step", matrix.shape[1], high=2**31 - 1)
        matrix = matrix.tocsr()
        self.backend, self.entries = backend, matrix.nnz
        contents = (matrix.indptr, np.int64), (matrix.indices, np.int32), (matrix.data, dtype)
        self.tables = [backend.upload(values.astype(kind)) for values, kind in contents]

    def plan(self, given: ArrayForm, out: ArrayForm) -> Step:
        (points, n), group = given.shape, CACHE_LINE_BYTES // out.dtype.itemsize
        step = min(points, self.backend.chunk_elements // (group * n) * group)
        is_batch = step >= _LEAST_INTERLEAVED and step * out.shape[1] >= _LEAST_RESULTS
        if not (is_batch and self.entries >= _LEAST_READS * n):
            return self._product(given, out, 1)
        chunks = [slice(first, min(points, first + step)) for first in range(0, points, step)]
        return by_rows(chunks, partial(self._interleaved, group), given, out)

    def _interleaved(self, group: int, given: ArrayForm, out: ArrayForm) -> Step:
        (points, n), groups = given.shape, -(-given.shape[0] // group)
        chosen = variant(
            "sparse_interleave",
            out.dtype,
            SPAN=_SPAN,
            Input=c_type(given.dtype),
            ARE_COLUMNS=given.points_are_columns,
        )
        blocks = groups * -(-n // _SPAN)
        copy = self.backend.launch.compiled(chosen).step(blocks, layout_of(given), points, n)
        middle = ArrayForm.contiguous((groups, n, group), out.dtype)
        return chained(copy, middle, self._product(given._replace(dtype=out.dtype), out, group))

    def _product(self, given: ArrayForm, out: ArrayForm, group: int) -> Step:
        (points, n), outputs = given.shape, out.shape[1]
        across = -(-group * out.dtype.itemsize // VECTOR_BYTES)
        team = min(WARP // across, power_from(max(1, self.entries // outputs // _TERMS_PER_THREAD)))
        chosen = variant(
            "sparse_product",
            out.dtype,
            Input=c_type(given.dtype),
            TEAM=team,
            IS_INTERLEAVED=group > 1,
        )
        kernel = self.backend.launch.compiled(chosen)
        rest = layout_of(given), layout_of(out), points, n, outputs, *self.tables
        return kernel.step(blocks_for(-(-points // group) * outputs * team * across), *rest)


@kernel_for("cuda", tables.Sparse, tables.GivenSparse)
class SparseProduct(Kernel):
    """Stores the matrix and its transpose, so that both products gather and need no atomics.

    Building entries on the host is slow, so they are uploaded whole and kept.
    """

    writes_columns = True

    def __init__(
        self, backend: CudaDevice, table: tables.Sparse | tables.GivenSparse, dtype: DType
    ) -> None:
        is_given = isinstance(table, tables.GivenSparse)
        matrix = table.matrix if is_given else table.entries(table.columns).T  # type: ignore[union-attr]
        self._directions = [SparseRows(backend, each, dtype) for each in (matrix, matrix.T)]

    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        return self._directions[adjoint].plan(given, out)
