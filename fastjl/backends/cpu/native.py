"""The back end on the compiled CPU kernels."""

from functools import partial
from typing import Any

import numpy as np

from fastjl._native import Engine, Layout
from fastjl.backends.base import GradientKernel, Kernel, Planner, import_kernels
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import FLOAT32, FLOAT64, Array, DType, SparseArray, precision_of
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.cpu import native_sparse_input
from fastjl.backends.cpu.numpy_backend import NumpyBackend
from fastjl.backends.steps import WORK_ALIGNMENT, Step, by_rows, chained

# Points in columns are copied to rows this many at a time: more make longer contiguous reads. The
# second limit keeps the copy small.
_MOST_COPIED_POINTS, _MOST_COPIED_ELEMENTS = 64, 2**23


def layout_of(form: ArrayForm) -> Layout:
    """The native description of a form. It names types by the buffer protocol's format codes."""
    kind = "bfloat16" if form.dtype.kind == "V" else np.empty(1, form.dtype).data.format
    (rows, columns), (row_stride, stride) = form.shape, form.strides
    return Layout(rows, columns, row_stride, stride, form.dtype.itemsize, kind)


def _arrays_of(M: SparseArray) -> tuple[Array, Array, Array]:
    contiguous = np.ascontiguousarray
    return contiguous(M.indptr, M.indices.dtype), contiguous(M.indices), contiguous(M.data)


class Compiled(Kernel):
    """Holds a matrix of the extension."""

    def __init__(
        self,
        matrix: Any,
        *,
        reads_parts: bool = False,
        reads_parts_in_columns: bool = False,
        writes_columns: bool = False,
    ) -> None:
        self.matrix, self._reads_parts = matrix, reads_parts
        self.reads_parts_in_columns, self.writes_columns = reads_parts_in_columns, writes_columns

    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        return Step(self.matrix.prepare(layout_of(given), layout_of(out), adjoint).run)

    def plan_parts(self, parts: list[ArrayForm], out: ArrayForm) -> Step | None:
        if not self._reads_parts:
            return None
        return Step(self.matrix.prepare_parts([*map(layout_of, parts)], layout_of(out)).run)


class NativeBackend(NumpyBackend):
    tiers = "native", *NumpyBackend.tiers

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name
        self.engines = {dtype: Engine(name, dtype.itemsize) for dtype in (FLOAT32, FLOAT64)}
        import_kernels(__package__, "native_")

    def multiply_stacks(self, a: Array, b: Array, out: Array, scale: float, adds: bool) -> None:
        self.engines[out.dtype].multiply_stacks(a, b, out, scale, adds)

    def multiply_sparse(self, table: tables.Table, x: SparseArray, out: Array) -> bool:
        if not (covered := native_sparse_input.covered(table, x)):
            return super().multiply_sparse(table, x, out)
        if is_faster := native_sparse_input.is_faster_than_dense(covered, x):
            engine = self.engines[precision_of(out.dtype)]
            native_sparse_input.multiply(engine, covered, self.dense_entries, x, out)
        return is_faster

    def gradient_kernel(self, M: Array, dtype: DType) -> GradientKernel | None:
        if not (engine := self.engines.get(dtype)):
            return None
        if isinstance(M, np.ndarray):
            return None if M.dtype.kind == "V" else partial(engine.dense_gradient, M)
        return partial(engine.sparse_gradient, *_arrays_of(M))

    def sparse_gram(self, M: SparseArray) -> Array:
        if not (engine := self.engines.get(M.dtype)):
            return super().sparse_gram(M)
        engine.half_sparse_gram(*_arrays_of(M), half := np.empty((M.shape[1], M.shape[1])))
        return half + half.T

    def plan_multiple(
        self,
        given: ArrayForm,
        out: ArrayForm,
        factor: complex | tables.Constant = 1,
        adds: bool = False,
    ) -> Step:
        if out.points_are_columns and not (adds or isinstance(factor, tables.Constant)):
            given, out = given.transposed(), out.transposed()
        is_real = out.dtype in self.engines and not isinstance(factor, complex)
        is_aligned = (out.misalignment | out.strides[0]) % out.dtype.itemsize == 0
        if not (is_real and is_aligned and len(out.shape) == 2 and out.has_contiguous_rows):
            return super().plan_multiple(given, out, factor, adds)
        engine, layouts = self.engines[out.dtype], (layout_of(given), layout_of(out))
        if given.dtype != out.dtype or not given.has_contiguous_rows:
            assert not adds
            copy = Step(engine.prepare_copy(*layouts).run)
            return (
                copy if factor == 1 else chained(copy, None, self.plan_multiple(out, out, factor))
            )
        is_each = isinstance(factor, tables.Constant)
        by = factor.uploaded(self.upload, out.dtype) if is_each else np.full(1, factor, out.dtype)  # type: ignore[union-attr]
        return Step(engine.prepare_multiple(layouts[0], by, layouts[1], adds).run)

    def on_contiguous_points(self, plan: Planner, given: ArrayForm, out: ArrayForm) -> Step:
        (count, n), dtype = given.shape, precision_of(out.dtype)
        step = min(count, _MOST_COPIED_POINTS, _MOST_COPIED_ELEMENTS // n)
        if step < 2 or given.dtype.kind == "c" or not given.points_are_columns:
            return plan(given, out)
        # Rows that start on cache lines are transposed twice as fast. An odd number of lines keeps
        # them from mapping to the same cache sets.
        pitch = (-(-n * dtype.itemsize // WORK_ALIGNMENT) | 1) * WORK_ALIGNMENT

        def copied(given: ArrayForm, out: ArrayForm) -> Step:
            rows = ArrayForm(given.shape, (pitch, dtype.itemsize), dtype)
            return chained(self.plan_multiple(given, rows), rows, plan(rows, out))

        chunks = [slice(first, min(count, first + step)) for first in range(0, count, step)]
        return by_rows(chunks, copied, given, out)

    def dense_entries(self, table: tables.Dense, columns: range, dtype: DType) -> Array:
        if not (isinstance(table, tables.RandomDense) and table.gaussian):
            return table.entries(columns).astype(dtype, copy=False)
        size = len(columns) * table.m
        memory = np.empty(size + WORK_ALIGNMENT // dtype.itemsize, dtype)
        entries = memory[-memory.ctypes.data % WORK_ALIGNMENT // dtype.itemsize :][:size]
        first = columns.start * table.m
        self.engines[dtype].normals(*table.stream.identity, first, table.scale, entries)
        return entries.reshape(len(columns), table.m)
