"""The back end on the compiled CPU kernels."""

from typing import cast

import numpy as np

from fastjl._native import Engine, SampledTransform, SketchTransform, SparseMatrix
from fastjl.backends import tables
from fastjl.backends.base import Kernel, PartsKernel
from fastjl.backends.dtypes import FLOAT32, FLOAT64, Array, DType
from fastjl.backends.numpy_backend import NumpyBackend
from fastjl.backends.sketch_table import Sketch

_MOST_PRUNED_FOURIER_ROWS = 2**16


def is_pruned(table: tables.Sampling) -> bool:
    """False where a whole FFT is cheaper: for very many rows, or a size with few factors of 2."""
    longest_fft = table.size & -table.size
    return table.basis == "hadamard" or table.m <= min(_MOST_PRUNED_FOURIER_ROWS, 8 * longest_fft)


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

    def _sampling_kernel(self, table: tables.Sampling, dtype: DType) -> Kernel:
        if not is_pruned(table):
            return super()._sampling_kernel(table, dtype)
        window = table.size, table.columns.start, table.columns.stop
        contents = table.rows(), table.packed_signs(), table.scale
        return _Fused(SampledTransform(self.engines[dtype], table.basis, *window, *contents))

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
        rows, values = table.build(columns)
        contents = rows.astype(np.int32).ravel(), values.astype(dtype).ravel()
        return _Compiled(SparseMatrix(self.engines[dtype], table.m, table.width, *contents))


class _DenseProduct:
    def __init__(self, engine: Engine, transposed: Array) -> None:
        self.engine, self.transposed = engine, transposed

    def forward(self, x: Array, out: Array, bfloat16: bool) -> None:
        self.engine.matmul(x, self.transposed, out, bfloat16)

    def adjoint(self, y: Array, out: Array, bfloat16: bool) -> None:
        self.engine.matmul(y, self.transposed.T, out, bfloat16)


class _Compiled:
    """Hands bfloat16, the one accepted type of kind "V", to a kernel as its raw bits."""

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


class _Fused(_Compiled):
    kernel: "SampledTransform | SketchTransform"

    def forward_parts(self, parts: list[tuple[int, Array]], out: Array) -> None:
        marked = [
            (first, x.view(np.uint16), True) if x.dtype.kind == "V" else (first, x, False)
            for first, x in parts
        ]
        self.kernel.forward_parts(marked, out)
