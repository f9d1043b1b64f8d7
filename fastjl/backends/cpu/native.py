"""The back end on the compiled CPU kernels."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastjl._native import (
    Engine,
    Layout,
    RotationTransform,
    SampledTransform,
    ShuffledHadamard,
    SketchTransform,
    SparseMatrix,
)
from fastjl.backends.base import Kernel, Prepared
from fastjl.backends.column_tiles import in_tiles
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import FLOAT32, FLOAT64, Array, DType, SparseArray, precision_of
from fastjl.backends.common.forms import ArrayForm, form_of, has_flat_rows
from fastjl.backends.common.rotation_table import Rotation
from fastjl.backends.common.sketch_table import Sketch
from fastjl.backends.cpu import native_sparse_input
from fastjl.backends.cpu.numpy_backend import NumpyBackend

_MOST_PRUNED_FOURIER_ROWS = 2**16
_LONGEST_FOURIER_ON_COLUMNS = 2**15  # beyond this, copying into rows is faster
# Generated entries take no memory, so a call can be long and use more threads.
_TILES_PER_DRAW = 16
_LEAST_SHUFFLE = 16  # the kernel needs a window of at least one SIMD vector
# Points in columns are copied to rows this many at a time: more make longer contiguous reads. The
# second limit keeps the copy small.
_MOST_COPIED_POINTS, _MOST_COPIED_ELEMENTS = 64, 2**23
_CACHE_LINE_BYTES = 64


def is_pruned(table: tables.Sampling) -> bool:
    """Whether to compute only the kept rows.

    A whole FFT is cheaper for very many rows, or for a size with few factors of 2.
    """
    longest_fft = table.size & -table.size
    return table.basis == "hadamard" or table.m <= min(_MOST_PRUNED_FOURIER_ROWS, 8 * longest_fft)


class NativeBackend(NumpyBackend):
    def __init__(self, name: str) -> None:
        self.name = name
        self.engines = {dtype: Engine(name, dtype.itemsize) for dtype in (FLOAT32, FLOAT64)}

    def read_all(self, x: Array) -> Array:
        return np.array([self.engines[FLOAT32].read_all(x.ravel())])

    def multiply_stacks(self, a: Array, b: Array, out: Array, scale: float, adds: bool) -> None:
        self.engines[out.dtype].multiply_stacks(a, b, out, scale, adds)

    def multiply_sparse(self, table: tables.Table, x: SparseArray, out: Array) -> bool:
        if not (covered := native_sparse_input.covered(table, x)):
            return super().multiply_sparse(table, x, out)
        if is_faster := native_sparse_input.is_faster_than_dense(covered, x):
            engine = self.engines[precision_of(out.dtype)]
            native_sparse_input.multiply(engine, covered, self.dense_entries, x, out)
        return is_faster

    def contiguous_points(self, x: Array, like: DType) -> Iterator[tuple[slice, Array]]:
        count, n = x.shape
        step = min(count, _MOST_COPIED_POINTS, _MOST_COPIED_ELEMENTS // n)
        if step < 2 or x.dtype.kind == "c" or not form_of(x).points_are_columns:
            yield slice(None), x
            return
        bits, bfloat16 = _readable(x)
        work = _aligned_rows(step, n, precision_of(like))
        for first in range(0, count, step):
            rows, points = slice(first, first + step), work[: count - first]
            self.engines[work.dtype].copy(bits[rows], points, bfloat16)
            yield rows, points

    def _new_kernel(self, table: tables.Table, dtype: DType) -> Kernel:
        engine = self.engines[dtype]
        match table:
            case tables.Sampling() if is_pruned(table):
                window = table.size, table.columns.start, table.columns.stop
                contents = table.rows(), table.packed_signs(), table.scale
                sampling = SampledTransform(engine, table.basis, *window, *contents)
                if table.basis == "hadamard":
                    return (_Fused if len(table.blocks) == 1 else _Compiled)(sampling)
                is_long = table.size > _LONGEST_FOURIER_ON_COLUMNS
                return _OnContiguousPoints(sampling, self) if is_long else _Compiled(sampling)
            case Sketch():
                draw = table.draw()
                sizes = table.shape.lanes, table.m, table.columns.start, table.columns.stop
                drawn = draw.sources, draw.members.ravel()
                return _Fused(SketchTransform(engine, *sizes, *drawn, *draw.records.identity))
            case Rotation():
                return _Compiled(RotationTransform(engine, table.n, table.packed_signs()))
            case tables.Hadamard(scale, None):
                return _Hadamard(self, engine, scale)
            case tables.Hadamard(scale, tables.Shuffle() as shuffle):
                if shuffle.window >= _LEAST_SHUFFLE and shuffle.stored:
                    return _ShuffledHadamard(shuffle, engine, scale)
            case tables.SparseSigns() if not table.stored:
                return in_tiles(
                    self, table, dtype, self._tile, _TILES_PER_DRAW * table.tile_columns
                )
        return super()._new_kernel(table, dtype)

    def _tile(self, table: tables.Dense | tables.Sparse, columns: range, dtype: DType) -> Kernel:
        engine = self.engines[dtype]
        if isinstance(table, tables.SparseSigns) and not table.stored:  # the kernel draws them
            sizes = table.m, table.width, columns.start, columns.stop
            return _Compiled(SparseMatrix(engine, *sizes, *table.stream.identity))
        if isinstance(table, tables.Sparse):
            rows, values = table.build(columns)
            contents = rows.astype(np.int32).ravel(), values.astype(dtype).ravel()
            return _Compiled(SparseMatrix(engine, table.m, table.width, *contents))
        return _Compiled(_DenseProduct(engine, self.dense_entries(table, columns, dtype)))

    def dense_entries(self, table: tables.Dense, columns: range, dtype: DType) -> Array:
        if not (isinstance(table, tables.RandomDense) and table.gaussian):
            return table.entries(columns).astype(dtype, copy=False)
        entries, first = _aligned((len(columns), table.m), dtype), columns.start * table.m
        self.engines[dtype].normals(*table.stream.identity, first, table.scale, entries.ravel())
        return entries


def _aligned_rows(count: int, n: int, dtype: DType) -> Array:
    """An empty matrix whose rows start on cache lines, which doubles the speed of transposing."""
    per_line = _CACHE_LINE_BYTES // dtype.itemsize
    # An odd number of cache lines keeps rows from mapping to the same cache sets.
    pitch = (-(-n // per_line) | 1) * per_line
    return _aligned((count, pitch), dtype)[:, :n]


def _aligned(shape: tuple[int, int], dtype: DType) -> Array:
    """An empty matrix that starts on a cache line."""
    size = shape[0] * shape[1]
    memory = np.empty(size + _CACHE_LINE_BYTES // dtype.itemsize, dtype)
    skipped = -memory.ctypes.data % _CACHE_LINE_BYTES // dtype.itemsize
    return memory[skipped:][:size].reshape(shape)


def _readable(x: Array) -> tuple[Array, bool]:
    """x, and whether it is bfloat16. The buffer protocol lacks that type, so it goes as uint16."""
    return (x.view(np.uint16), True) if x.dtype.kind == "V" else (x, False)


def _layout(form: ArrayForm) -> Layout:
    """The native description of a form. It names types by the buffer protocol's format codes."""
    kind = "bfloat16" if form.dtype.kind == "V" else np.empty(1, form.dtype).data.format
    (rows, columns), (row_stride, stride) = form.shape, form.strides
    return Layout(rows, columns, row_stride, stride, form.dtype.itemsize, kind)


class _DenseProduct:
    def __init__(self, engine: Engine, transposed: Array) -> None:
        self.engine, self.transposed = engine, transposed

    def forward(self, x: Array, out: Array, bfloat16: bool) -> None:
        self.engine.matmul(x, self.transposed, out, bfloat16)

    def adjoint(self, y: Array, out: Array, bfloat16: bool) -> None:
        self.engine.matmul(y, self.transposed.T, out, bfloat16)

    def prepare(self, x: Layout, out: Layout, adjoint: bool) -> Any:
        return self.engine.prepare_matmul(x, self.transposed.T if adjoint else self.transposed, out)


_Product = SampledTransform | SketchTransform | RotationTransform | SparseMatrix | _DenseProduct


class _Compiled(Kernel):
    def __init__(self, kernel: _Product) -> None:
        self.kernel = kernel

    def forward(self, x: Array, out: Array) -> None:
        bits, bfloat16 = _readable(x)
        self.kernel.forward(bits, out, bfloat16)

    def adjoint(self, y: Array, out: Array) -> None:
        bits, bfloat16 = _readable(y)
        self.kernel.adjoint(bits, out, bfloat16)

    def prepare(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Prepared | None:
        return Prepared(self.kernel.prepare(_layout(given), _layout(out), adjoint).run)


class _OnContiguousPoints(_Compiled):
    """For a kernel that reads one point at a time, which is very slow if points are columns."""

    def __init__(self, kernel: SampledTransform, backend: NativeBackend) -> None:
        super().__init__(kernel)
        self.backend = backend

    def forward(self, x: Array, out: Array) -> None:
        for rows, points in self.backend.contiguous_points(x, out.dtype):
            super().forward(points, out[rows])

    def prepare(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Prepared | None:
        has_columns = not adjoint and given.points_are_columns
        return None if has_columns else super().prepare(given, out, adjoint)


class _Fused(_Compiled):
    kernel: "SampledTransform | SketchTransform"

    def reads_part(self, part: Array) -> bool:
        return has_flat_rows(part)

    def forward_parts(self, parts: list[tuple[int, Array]], out: Array) -> None:
        marked = [(first, *_readable(x.reshape(len(out), -1))) for first, x in parts]
        self.kernel.forward_parts(marked, out)


class _Hadamard(Kernel):
    def __init__(self, backend: NativeBackend, engine: Engine, scale: float) -> None:
        self.backend, self.engine, self.scale = backend, engine, scale

    def forward(self, x: Array, out: Array) -> None:
        bits, bfloat16 = _readable(x)
        if out.strides[-1] == out.itemsize or out.shape[-1] == 1:
            self.engine.fwht(bits, out, self.scale, bfloat16)
            return
        for rows in self.backend.row_chunks(*x.shape):
            work = np.empty(out[rows].shape, out.dtype)
            self.engine.fwht(bits[rows], work, self.scale, bfloat16)
            out[rows] = work

    def adjoint(self, y: Array, out: Array) -> None:
        self.forward(y, out)

    def prepare(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Prepared:
        return Prepared(self.engine.prepare_fwht(_layout(given), _layout(out), self.scale).run)


class _ShuffledHadamard(Kernel):
    def __init__(self, table: tables.Shuffle, engine: Engine, scale: float) -> None:
        sources, negated = [], []
        for first in range(0, len(table.columns), table.window):
            rows, signs = table.build(range(first, first + table.window))
            # Read padding from the window's last position, which is zero if any padding exists.
            sources.append(np.where(signs, rows - first, table.window - 1).astype(np.uint16))
            negated.append(np.packbits(signs < 0, bitorder="little"))
        contents = np.concatenate(sources), np.concatenate(negated)
        self.kernel = ShuffledHadamard(engine, table.m, table.window, *contents)
        self.scale, self.is_one_window = scale, len(sources) == 1

    def forward(self, x: Array, out: Array) -> None:
        bits, bfloat16 = _readable(x)
        self.kernel.forward(bits, out, self.scale, bfloat16)

    def followed_by(self, second: Kernel) -> Kernel | None:
        sampling = getattr(second, "kernel", None)
        is_fused = self.is_one_window and isinstance(sampling, SampledTransform)
        return _TwoRounds(self.kernel, sampling, self.scale) if is_fused else None


class _TwoRounds(Kernel):
    def __init__(self, first: ShuffledHadamard, second: Any, scale: float) -> None:
        self.first, self.second, self.scale = first, second, scale

    def forward(self, x: Array, out: Array) -> None:
        bits, bfloat16 = _readable(x)
        self.first.then_sample(self.second, bits, out, self.scale, bfloat16)

    def prepare(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Prepared | None:
        if adjoint or given.points_are_columns:
            return None
        layouts = _layout(given), _layout(out)
        return Prepared(self.first.prepare_then_sample(self.second, *layouts, self.scale).run)
