"""The primitives on one CUDA device."""

from functools import cache, partial
from typing import Any

import numpy as np

from fastjl.backends import tables
from fastjl.backends.base import Backend, Kernel
from fastjl.backends.cuda.kernels import (
    CHUNK,
    TILE,
    Geometry,
    Launcher,
    blocks_for,
    struct,
    with_layout,
)
from fastjl.backends.cuda.pruned import PrunedSampling, can_prune
from fastjl.backends.cuda.sparse import SparseProduct
from fastjl.backends.cuda.whole import WholeSampling
from fastjl.backends.dtypes import Array, DType


@cache
def on_device(cupy: Any, device: int) -> "CudaBackend":
    return CudaBackend(cupy, device)


class CudaBackend(Backend):
    chunk_elements = 2**27

    def __init__(self, cupy: Any, device: int) -> None:
        self.xp, self.device, self.launch = cupy, device, Launcher(cupy)
        self.resident_blocks = 4 * cupy.cuda.Device(device).attributes["MultiProcessorCount"]

    def run(self, function: Any, *arguments: Any) -> Any:
        with self.xp.cuda.Device(self.device):
            return function(*arguments)

    def upload(self, values: Any) -> Array:
        return self._finished(self.xp.asarray(np.ascontiguousarray(values)))

    def _finished(self, table: Array) -> Array:
        """Waits once for a table that is to be kept, because other streams may read it next."""
        self.xp.cuda.get_current_stream().synchronize()
        return table

    def fwht(self, x: Array, out: Array, scale: float) -> None:
        rows, n = x.shape
        size, total = min(n, TILE), n.bit_length() - 1
        length = max(size, CHUNK)
        levels = length.bit_length() - 1
        geometry = Geometry(rows * n // size, n // size, 0, size, 0, n, levels=levels)
        arguments = *with_layout(x), *with_layout(out), struct(geometry), out.dtype.type(scale)
        self.launch("hadamard_tiles", out.dtype, -(-geometry.units * length // TILE), *arguments)
        for done in range(levels, total, 4):
            now = min(4, total - done)
            threads = rows * n >> now
            sizes = np.int64(threads), *map(np.int32, (total, done, now))
            self.launch(
                "hadamard_levels", out.dtype, blocks_for(threads), *with_layout(out), *sizes
            )

    def dct(self, table: tables.Transform, x: Array, out: Array, inverse: bool) -> None:
        kernel = self.sampling(table.derived("all rows", _all_rows), out.dtype)
        (kernel.adjoint if inverse else kernel.forward)(x, out)

    def fft(self, name: str, x: Array, size: int, norm: str = "backward") -> Array:
        return self.xp.ascontiguousarray(getattr(self.xp.fft, name)(x, n=size, norm=norm))

    def _tiling(self, table: tables.Columns) -> tuple[int, bool]:
        if isinstance(table, tables.RandomDense) and not table.stored:
            return table.tile_columns, False
        return len(table.columns), True  # the host builds the others, and only once

    def _sampling_kernel(self, table: tables.Sampling, dtype: DType) -> Kernel:
        return (PrunedSampling if can_prune(table) else WholeSampling)(self, table, dtype)

    def _sparse_kernel(self, table: tables.Sparse, columns: range, dtype: DType) -> Kernel:
        return SparseProduct(self, table.entries(columns), dtype)

    def _dense_kernel(self, table: tables.Dense, columns: range, dtype: DType) -> Kernel:
        if not isinstance(table, tables.RandomDense):
            return _DenseProduct(self, self.upload(table.entries(columns).astype(dtype)))
        entries = self.xp.empty((len(columns), table.m), dtype)
        span = np.int64(columns.start * table.m), np.int64(entries.size)
        stream = struct(table.stream.identity, np.uint64)
        arguments = entries, stream, *span, np.int32(table.gaussian), np.float64(table.scale)
        self.launch("random_entries", dtype, blocks_for(entries.size // 8 + 2), *arguments)
        return _DenseProduct(self, self._finished(entries) if table.stored else entries)


def _all_rows(table: tables.Transform) -> tables.Sampling:
    rows = partial(np.arange, table.size, dtype=np.int64)
    return tables.Sampling(table.basis, table.size, range(table.size), table.size, rows, None, 1.0)


class _DenseProduct:
    """Through cuBLAS."""

    def __init__(self, backend: CudaBackend, transposed: Array) -> None:
        self.backend, self.transposed = backend, transposed

    def forward(self, x: Array, out: Array) -> None:
        self._multiply(x, self.transposed, out)

    def adjoint(self, y: Array, out: Array) -> None:
        self._multiply(y, self.transposed.T, out)

    def _multiply(self, x: Array, matrix: Array, out: Array) -> None:
        xp = self.backend.xp
        for rows in self.backend.row_chunks(x.shape[0], max(matrix.shape)):
            points, target = self.backend.cast(x[rows], matrix.dtype), out[rows]
            if target.flags.c_contiguous:
                xp.dot(points, matrix, out=target)
            else:
                target[...] = xp.dot(points, matrix)
