"""The primitives on one CUDA device."""

from functools import cache, partial
from types import ModuleType

import numpy as np

from fastjl.backends import tables
from fastjl.backends.base import Kernel
from fastjl.backends.cuda.dense import DenseProduct
from fastjl.backends.cuda.device import CudaDevice, byte_range
from fastjl.backends.cuda.fourier import FourierSampling
from fastjl.backends.cuda.fwht import WholeHadamard
from fastjl.backends.cuda.hadamard import MOST_ROWS, HadamardSampling
from fastjl.backends.cuda.kernels import THREADS, blocks_for, struct, variant
from fastjl.backends.cuda.launch import PlannedKernel
from fastjl.backends.cuda.sketch import CudaSketch
from fastjl.backends.cuda.sparse import SparseProduct
from fastjl.backends.cuda.whole import WholeSampling
from fastjl.backends.dtypes import Array, DType, SparseArray
from fastjl.backends.repeats import Repeat
from fastjl.backends.sketch_table import Sketch


@cache
def on_device(cupy: ModuleType, device: int) -> "CudaBackend":
    return CudaBackend(cupy, device)


class CudaBackend(CudaDevice):
    def __init__(self, cupy: ModuleType, device: int) -> None:
        super().__init__(cupy, device)
        self._hadamard = WholeHadamard(self)

    def read_all(self, x: Array) -> Array:
        blocks = self.launch.compiled(variant("read_all", x.dtype)).resident_blocks
        sums = self.xp.empty(blocks * THREADS // 32, x.dtype)
        self.launch("read_all", x.dtype, blocks, x, np.int64(x.size), sums)
        return sums

    def fwht(self, x: Array, out: Array, scale: float) -> None:
        self._hadamard(x, out, scale)

    def shuffled_fwht(self, shuffle: tables.Shuffle, x: Array, out: Array, scale: float) -> None:
        shuffle.derived((self, "fwht"), lambda _: WholeHadamard(self, shuffle))(x, out, scale)

    def repeatable(self, kernel: Kernel, x: Array, out: Array, result: Array) -> Repeat | None:
        launches = kernel.launches(x, out) if isinstance(kernel, PlannedKernel) else []
        if len(launches) != 1:
            return None
        # Looked up once, because every microsecond of a repeated call counts.
        launch, device, new_array = launches[0], self.device, self.xp.ndarray
        current_device = self.xp.cuda.runtime.getDevice
        current_stream = self.xp.cuda.get_current_stream
        layout = result.shape, result.dtype, None, None, "C" if result.flags.c_contiguous else "F"
        first, end = (address - x.data.ptr for address in byte_range(x))
        overlapping = range(first - result.nbytes + 1, end)  # distances from x to such an `out`

        def repeat(x: Array, out: Array) -> "Array | None":
            stream = current_stream(device)
            if current_device() != device or (stream.ptr and stream.is_capturing()):
                return None
            if out is None:
                out = new_array(*layout)
            elif out.data.ptr - x.data.ptr in overlapping:
                return None
            launch(x, out)
            return out

        return repeat

    def dct(self, table: tables.Transform, x: Array, out: Array, inverse: bool) -> None:
        kernel = self.sampling(table.derived("all rows", _all_rows), out.dtype)
        (kernel.adjoint if inverse else kernel.forward)(x, out)

    def _tiling(self, table: tables.Columns) -> tuple[int, bool]:
        if isinstance(table, tables.RandomDense) and not table.stored:
            return table.tile_columns, False
        return len(table.columns), True  # the host builds the others, and only once

    def _sampling_kernel(self, table: tables.Sampling, dtype: DType) -> Kernel:
        if table.basis != "hadamard":
            return FourierSampling(self, table, dtype)
        return (HadamardSampling if table.m <= MOST_ROWS else WholeSampling)(self, table, dtype)

    def _sketch_kernel(self, table: Sketch, dtype: DType) -> Kernel:
        return CudaSketch(self, table, dtype)

    def _sparse_product(self, transposed: SparseArray, dtype: DType) -> Kernel:
        return SparseProduct(self, transposed, dtype)

    def _dense_kernel(self, table: tables.Dense, columns: range, dtype: DType) -> Kernel:
        self.require_library("cuBLAS")
        if not isinstance(table, tables.RandomDense):
            return DenseProduct(self, self.upload(table.entries(columns).astype(dtype)))
        entries = self.xp.empty((len(columns), table.m), dtype)
        span = np.int64(columns.start * table.m), np.int64(entries.size)
        stream = struct(table.stream.identity, np.uint64)
        arguments = entries, stream, *span, np.int32(table.gaussian), np.float64(table.scale)
        self.launch("random_entries", dtype, blocks_for(entries.size // 8 + 2), *arguments)
        return DenseProduct(self, self._finished(entries) if table.stored else entries)


def _all_rows(table: tables.Transform) -> tables.Sampling:
    rows = partial(np.arange, table.size, dtype=np.int64)
    return tables.Sampling(table.basis, table.size, range(table.size), table.size, rows, None, 1.0)
