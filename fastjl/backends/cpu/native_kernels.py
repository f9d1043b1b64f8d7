"""Hands tables to the compiled CPU kernels."""

from functools import partial
from typing import Any

import numpy as np

from fastjl import _native
from fastjl.backends.base import Kernel, kernel_for
from fastjl.backends.column_tiles import in_tiles
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array, DType
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.common.rotation_table import Rotation
from fastjl.backends.common.sketch_table import Sketch
from fastjl.backends.cpu.native import Compiled, NativeBackend, layout_of
from fastjl.backends.steps import Step, by_rows, chained

_MOST_PRUNED_FOURIER_ROWS = 2**16
_LONGEST_FOURIER_ON_COLUMNS = 2**15  # beyond this, copying into rows is faster
# Generated entries take no memory, so a call can be long and use more threads.
_TILES_PER_DRAW = 16
_MOST_DENSE_SKETCH_ENTRIES = 4096  # which cost less than a tile that is mostly padding
_LEAST_SHUFFLE = 16  # the kernel needs a window of at least one SIMD vector


@kernel_for("native", Sketch)
def _sketch(backend: NativeBackend, table: Sketch, dtype: DType) -> Kernel:
    draw = table.draw()
    sizes = table.shape.lanes, table.m, table.columns.start, table.columns.stop
    drawn: Any = draw.sources, draw.members.ravel(), *draw.records.identity
    matrix = _native.SketchTransform(backend.engines[dtype], *sizes, *drawn)
    kernel = Compiled(matrix, reads_parts=True, reads_parts_in_columns=True, writes_columns=True)
    n = len(table.columns)
    if n >= table.shape.size or table.m * n > _MOST_DENSE_SKETCH_ENTRIES:
        return kernel
    entries = np.empty((n, table.m), dtype)
    backend.for_arrays(partial(kernel.plan, adjoint=False))(np.eye(n, dtype=dtype), entries)
    return _DenseProduct(backend.engines[dtype], entries)


@kernel_for("native", Rotation)
def _rotation(backend: NativeBackend, table: Rotation, dtype: DType) -> Kernel:
    return Compiled(
        _native.RotationTransform(backend.engines[dtype], table.n, table.packed_signs())
    )


@kernel_for("native", tables.Sampling)
def _sampling(backend: NativeBackend, table: tables.Sampling, dtype: DType) -> Kernel | None:
    """A whole FFT is cheaper for very many rows, or for a size with few factors of 2."""
    is_hadamard, longest_fft = table.basis == "hadamard", table.size & -table.size
    if not is_hadamard and table.m > min(_MOST_PRUNED_FOURIER_ROWS, 8 * longest_fft):
        return None
    window = table.basis, table.size, table.columns.start, table.columns.stop
    contents = table.rows(), table.packed_signs(), table.scale
    matrix = _native.SampledTransform(backend.engines[dtype], *window, *contents)
    if not is_hadamard and table.size > _LONGEST_FOURIER_ON_COLUMNS:
        return _OnContiguousPoints(matrix, backend)
    reads_parts = is_hadamard and len(table.blocks) == 1
    return Compiled(matrix, reads_parts=reads_parts, writes_columns=is_hadamard)


class _OnContiguousPoints(Compiled):
    def __init__(self, matrix: _native.SampledTransform, backend: NativeBackend) -> None:
        super().__init__(matrix)
        self.backend = backend

    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        plan = partial(super().plan, adjoint=adjoint)
        return plan(given, out) if adjoint else self.backend.on_contiguous_points(plan, given, out)


@kernel_for("native", tables.Dense, tables.Sparse)
def _in_tiles(backend: NativeBackend, table: tables.Columns, dtype: DType) -> Kernel:
    engine = backend.engines[dtype]
    is_drawn = isinstance(table, tables.SparseSigns) and not table.stored

    def tile(table: tables.Dense | tables.Sparse, columns: range, dtype: DType) -> Kernel:
        if isinstance(table, tables.Dense):
            return _DenseProduct(engine, backend.dense_entries(table, columns, dtype))
        if is_drawn and isinstance(table, tables.SparseSigns):
            sizes = table.m, table.width, columns.start, columns.stop
            return Compiled(_native.SparseMatrix(engine, *sizes, *table.stream.identity))
        rows, values = table.build(columns)
        contents = rows.astype(np.int32).ravel(), values.astype(dtype).ravel()
        return Compiled(_native.SparseMatrix(engine, table.m, table.width, *contents))

    return in_tiles(backend, table, dtype, tile, _TILES_PER_DRAW * table.tile_columns * is_drawn)


class _DenseProduct(Kernel):
    def __init__(self, engine: _native.Engine, transposed: Array) -> None:
        self.engine, self.transposed = engine, transposed

    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        matrix = self.transposed.T if adjoint else self.transposed
        return Step(self.engine.prepare_matmul(layout_of(given), matrix, layout_of(out)).run)


@kernel_for("native", tables.Hadamard)
class _Hadamard(Kernel):
    def __init__(self, backend: NativeBackend, table: tables.Hadamard, dtype: DType) -> None:
        self.backend, self.engine, self.scale = backend, backend.engines[dtype], table.scale

    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        if out.has_contiguous_rows:
            return Step(self.engine.prepare_fwht(layout_of(given), layout_of(out), self.scale).run)

        def copied(given: ArrayForm, out: ArrayForm) -> Step:
            rows = ArrayForm.contiguous(out.shape, out.dtype)
            return chained(
                self.plan(given, rows, False), rows, self.backend.plan_multiple(rows, out)
            )

        return by_rows(self.backend.row_chunks(*out.shape), copied, given, out)


@kernel_for("native", tables.ShuffledHadamard)
def _shuffled(
    backend: NativeBackend, table: tables.ShuffledHadamard, dtype: DType
) -> Kernel | None:
    if table.shuffle.window < _LEAST_SHUFFLE or not table.shuffle.stored:
        return None
    return _ShuffledHadamard(table.shuffle, backend.engines[dtype], table.scale)


class _ShuffledHadamard(Kernel):
    def __init__(self, table: tables.Shuffle, engine: _native.Engine, scale: float) -> None:
        sources, negated = [], []
        for first in range(0, len(table.columns), table.window):
            rows, signs = table.build(range(first, first + table.window))
            # Read padding from the window's last position, which is zero if any padding exists.
            sources.append(np.where(signs, rows - first, table.window - 1).astype(np.uint16))
            negated.append(np.packbits(signs < 0, bitorder="little"))
        contents = np.concatenate(sources), np.concatenate(negated)
        self.matrix = _native.ShuffledHadamard(engine, table.m, table.window, *contents, scale)
        self.is_one_window = len(sources) == 1

    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        return Step(self.matrix.prepare(layout_of(given), layout_of(out)).run)

    def followed_by(self, second: Kernel) -> Kernel | None:
        sampling = getattr(second, "matrix", None)
        is_fused = self.is_one_window and isinstance(sampling, _native.SampledTransform)
        return _TwoRounds(self.matrix, sampling) if is_fused else None  # type: ignore[arg-type]


class _TwoRounds(Kernel):
    def __init__(self, first: _native.ShuffledHadamard, second: _native.SampledTransform) -> None:
        self.first, self.second = first, second

    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        return Step(
            self.first.prepare_then_sample(self.second, layout_of(given), layout_of(out)).run
        )
