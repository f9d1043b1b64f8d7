"""The back end on the compiled CPU kernels."""

from collections.abc import Callable, Iterator
from typing import TypeGuard, cast

import numpy as np

from fastjl._native import Engine, SampledTransform, ShuffledHadamard, SketchTransform, SparseMatrix
from fastjl.backends import tables
from fastjl.backends.base import Kernel, PartsKernel
from fastjl.backends.dtypes import FLOAT32, FLOAT64, Array, DType, precision_of
from fastjl.backends.numpy_backend import NumpyBackend
from fastjl.backends.sketch_table import Sketch

_MOST_PRUNED_FOURIER_ROWS = 2**16
_LONGEST_FOURIER_ON_COLUMNS = 2**15  # beyond this, copying into rows is faster
_TILES_PER_DRAW = 16  # drawn entries take no memory, and a longer call can use more threads
_LEAST_SHUFFLE = 16  # fills the widest vector
# Memory delivers columns faster in wider pieces, up to this many points. Their copy stays small.
_MOST_COPIED_POINTS, _MOST_COPIED_ELEMENTS = 64, 2**23
_CACHE_LINE_BYTES = 64


def is_pruned(table: tables.Sampling) -> bool:
    """False where a whole FFT is cheaper: for very many rows, or a size with few factors of 2."""
    longest_fft = table.size & -table.size
    return table.basis == "hadamard" or table.m <= min(_MOST_PRUNED_FOURIER_ROWS, 8 * longest_fft)


def _is_drawn(table: tables.Columns) -> TypeGuard[tables.SparseSigns]:
    """Whether the kernel itself draws the entries, as it needs them."""
    return isinstance(table, tables.SparseSigns) and not table.stored


class NativeBackend(NumpyBackend):
    def __init__(self, name: str) -> None:
        self.name = name
        self.engines = {dtype: Engine(name, dtype.itemsize) for dtype in (FLOAT32, FLOAT64)}

    def read_all(self, x: Array) -> Array:
        return np.array([self.engines[FLOAT32].read_all(x.ravel())])

    def fwht(self, x: Array, out: Array, scale: float) -> None:
        engine = self.engines[out.dtype]
        bfloat16 = x.dtype.kind == "V"
        x = x.view(np.uint16) if bfloat16 else x
        if out.strides[-1] == out.itemsize or out.shape[-1] == 1:
            engine.fwht(x, out, scale, bfloat16)
            return
        for rows in self.row_chunks(len(x), x.shape[1]):
            work = np.empty(out[rows].shape, out.dtype)
            engine.fwht(x[rows], work, scale, bfloat16)
            out[rows] = work

    fwht_plain = fwht  # the kernel takes vectors too, and needs no context

    def sample_vector(self, table: tables.Sampling, x: Array, out: Array) -> None:
        if table.basis == "hadamard":  # always compiled, and so it takes vectors
            table.derived((self, out.dtype), self._sampling_kernel, out.dtype).forward(x, out)
        else:
            super().sample_vector(table, x, out)

    def sketch_vector(self, table: Sketch, x: Array, out: Array) -> None:
        self.sketching(table, out.dtype).forward(x, out)

    def parts_kernel(self, table: tables.Sampling | Sketch, dtype: DType) -> PartsKernel | None:
        if isinstance(table, Sketch):
            return cast(_Fused, self.sketching(table, dtype))
        is_fused = table.basis == "hadamard" and len(table.blocks) == 1
        return cast(_Fused, self.sampling(table, dtype)) if is_fused else None

    def shuffled_fwht(self, shuffle: tables.Shuffle, x: Array, out: Array, scale: float) -> None:
        if kernel := self._shuffling(shuffle, out.dtype):
            bits, bfloat16 = _readable(x)
            kernel.forward(bits, out, scale, bfloat16)
        else:
            super().shuffled_fwht(shuffle, x, out, scale)

    def two_rounds(
        self, shuffle: tables.Shuffle, scale: float, table: tables.Sampling, dtype: DType
    ) -> Callable[[Array, Array], None] | None:
        if table.size > shuffle.window or not (first := self._shuffling(shuffle, dtype)):
            return None
        second = cast(SampledTransform, cast(_Fused, self.sampling(table, dtype)).kernel)

        def both(x: Array, out: Array) -> None:
            bits, bfloat16 = _readable(x)
            first.then_sample(second, bits, out, scale, bfloat16)

        return both

    def contiguous_points(self, x: Array, like: DType) -> Iterator[tuple[slice, Array]]:
        count, n = x.shape
        step = min(count, _MOST_COPIED_POINTS, _MOST_COPIED_ELEMENTS // n)
        if step < 2 or x.dtype.kind == "c" or not 0 < abs(x.strides[0]) < abs(x.strides[1]):
            yield slice(None), x
            return
        bits, bfloat16 = _readable(x)
        work = _aligned_rows(step, n, precision_of(like))
        for first in range(0, count, step):
            rows, points = slice(first, first + step), work[: count - first]
            self.engines[work.dtype].copy(bits[rows], points, bfloat16)
            yield rows, points

    def _tiling(self, table: tables.Columns) -> tuple[int, bool]:
        if _is_drawn(table):
            return _TILES_PER_DRAW * table.tile_columns, False
        return super()._tiling(table)

    def _shuffling(self, shuffle: tables.Shuffle, dtype: DType) -> ShuffledHadamard | None:
        if shuffle.window < _LEAST_SHUFFLE or not shuffle.stored:
            return None
        return shuffle.derived((self, dtype), _shuffle_kernel, self.engines[dtype])

    def _sampling_kernel(self, table: tables.Sampling, dtype: DType) -> Kernel:
        if not is_pruned(table):
            return super()._sampling_kernel(table, dtype)
        window = table.size, table.columns.start, table.columns.stop
        contents = table.rows(), table.packed_signs(), table.scale
        kernel = SampledTransform(self.engines[dtype], table.basis, *window, *contents)
        if table.basis != "hadamard" and table.size > _LONGEST_FOURIER_ON_COLUMNS:
            return _OnContiguousPoints(kernel, self)
        return _Fused(kernel)

    def _sketch_kernel(self, table: Sketch, dtype: DType) -> Kernel:
        draw = table.draw()
        sizes = table.shape.lanes, table.m, table.columns.start, table.columns.stop
        engine, members = self.engines[dtype], draw.members.ravel()
        return _Fused(
            SketchTransform(engine, *sizes, draw.sources, members, *draw.records.identity)
        )

    def _dense_kernel(self, table: tables.Dense, columns: range, dtype: DType) -> Kernel:
        engine = self.engines[dtype]
        if isinstance(table, tables.RandomDense) and table.gaussian:
            entries = np.empty((len(columns), table.m), dtype)
            first = columns.start * table.m
            engine.normals(*table.stream.identity, first, table.scale, entries.ravel())
        else:
            entries = table.entries(columns).astype(dtype, copy=False)
        return _Compiled(_DenseProduct(engine, entries))

    def _sparse_kernel(self, table: tables.Sparse, columns: range, dtype: DType) -> Kernel:
        if _is_drawn(table):
            sizes = table.m, table.width, columns.start, columns.stop
            return _Compiled(SparseMatrix(self.engines[dtype], *sizes, *table.stream.identity))
        rows, values = table.build(columns)
        contents = rows.astype(np.int32).ravel(), values.astype(dtype).ravel()
        return _Compiled(SparseMatrix(self.engines[dtype], table.m, table.width, *contents))


def _shuffle_kernel(table: tables.Shuffle, engine: Engine) -> ShuffledHadamard:
    sources, negated = [], []
    for first in range(0, len(table.columns), table.window):
        rows, signs = table.build(range(first, first + table.window))
        # A window that has any padding ends in it.
        sources.append(np.where(signs, rows - first, table.window - 1).astype(np.uint16))
        negated.append(np.packbits(signs < 0, bitorder="little"))
    return ShuffledHadamard(
        engine, table.m, table.window, np.concatenate(sources), np.concatenate(negated)
    )


def _aligned_rows(count: int, n: int, dtype: DType) -> Array:
    """Rows that start on cache lines, since columns are copied into others half as fast."""
    per_line = _CACHE_LINE_BYTES // dtype.itemsize
    pitch = (-(-n // per_line) | 1) * per_line  # an odd number of lines keeps rows off one set
    memory = np.empty(count * pitch + per_line, dtype)
    skipped = -memory.ctypes.data % _CACHE_LINE_BYTES // dtype.itemsize
    return memory[skipped:][: count * pitch].reshape(count, pitch)[:, :n]


def _readable(x: Array) -> tuple[Array, bool]:
    """x, and whether it is bfloat16: the one accepted type of kind "V", which goes as raw bits."""
    return (x.view(np.uint16), True) if x.dtype.kind == "V" else (x, False)


class _DenseProduct:
    def __init__(self, engine: Engine, transposed: Array) -> None:
        self.engine, self.transposed = engine, transposed

    def forward(self, x: Array, out: Array, bfloat16: bool) -> None:
        self.engine.matmul(x, self.transposed, out, bfloat16)

    def adjoint(self, y: Array, out: Array, bfloat16: bool) -> None:
        self.engine.matmul(y, self.transposed.T, out, bfloat16)


class _Compiled:
    """A compiled kernel. It spells out `_readable`, whose call a short vector would notice."""

    def __init__(
        self, kernel: "SampledTransform | SketchTransform | SparseMatrix | _DenseProduct"
    ) -> None:
        self.kernel = kernel

    def forward(self, x: Array, out: Array) -> None:
        bfloat16 = x.dtype.kind == "V"
        self.kernel.forward(x.view(np.uint16) if bfloat16 else x, out, bfloat16)

    def adjoint(self, y: Array, out: Array) -> None:
        bfloat16 = y.dtype.kind == "V"
        self.kernel.adjoint(y.view(np.uint16) if bfloat16 else y, out, bfloat16)


class _OnContiguousPoints(_Compiled):
    """For a kernel that takes one point at a time, which in columns would read all the others."""

    def __init__(self, kernel: SampledTransform, backend: NativeBackend) -> None:
        super().__init__(kernel)
        self.backend = backend

    def forward(self, x: Array, out: Array) -> None:
        for rows, points in self.backend.contiguous_points(x, out.dtype):
            super().forward(points, out[rows])


class _Fused(_Compiled):
    kernel: "SampledTransform | SketchTransform"

    def forward_parts(self, parts: list[tuple[int, Array]], out: Array) -> None:
        marked = [(first, *_readable(x)) for first, x in parts]
        self.kernel.forward_parts(marked, out)
