"""The primitives on one CUDA device."""

from functools import cache, partial
from typing import Any

import numpy as np

from fastjl.backends import tables
from fastjl.backends.base import Backend, Kernel
from fastjl.backends.cuda import capture, libraries
from fastjl.backends.cuda.dense import DenseProduct
from fastjl.backends.cuda.fft import Transforms
from fastjl.backends.cuda.fourier import FourierSampling
from fastjl.backends.cuda.fwht import WholeHadamard
from fastjl.backends.cuda.hadamard import MOST_ROWS, HadamardSampling
from fastjl.backends.cuda.kernels import THREADS, Launcher, blocks_for, struct, variant
from fastjl.backends.cuda.launch import PlannedSampling
from fastjl.backends.cuda.sparse import SparseProduct
from fastjl.backends.cuda.whole import WholeSampling
from fastjl.backends.dtypes import Array, DType
from fastjl.backends.repeats import Repeat


@cache
def on_device(cupy: Any, device: int) -> "CudaBackend":
    return CudaBackend(cupy, device)


class CudaBackend(Backend):
    chunk_elements = 2**27

    def __init__(self, cupy: Any, device: int) -> None:
        libraries.require(cupy, "NVRTC")
        libraries.require(cupy, "the CUDA headers")
        self.xp, self.device, self.launch = cupy, device, Launcher(cupy)
        self.shared_limit = cupy.cuda.Device(device).attributes["MaxSharedMemoryPerBlockOptin"]
        self._transforms, self._hadamard = Transforms(cupy), WholeHadamard(self)

    def run(self, function: Any, *arguments: Any, reading: object = None) -> Any:
        with self.xp.cuda.Device(self.device):
            if not capture.is_active(self.xp):
                return function(*arguments)
            with capture.work_arrays_in_the_graph(self.xp):
                result = function(*arguments)
            capture.hold_for_good(reading)
            return result

    def new_result(self, shape: tuple[int, ...], dtype: DType) -> Array:
        with self.xp.cuda.Device(self.device):
            if not capture.is_active(self.xp):
                return self.xp.empty(shape, dtype)
            try:
                result = self.xp.empty(shape, dtype)
            except self.xp.cuda.runtime.CUDARuntimeError as error:
                raise capture.refusal(
                    "this capture mode forbids a new result; pass out="
                ) from error
            capture.hold_for_good(result)
            return result

    def refuse_capture(self, reason: str) -> None:
        if capture.is_active(self.xp):
            raise capture.refusal(reason)

    def require_library(self, name: str) -> None:
        # CuPy refuses to capture cuBLAS and cuSPARSE, and a graph cannot own a cuFFT plan.
        self.refuse_capture(f"it uses {name}")
        libraries.require(self.xp, name)

    def may_overlap(self, a: Array, b: Array) -> bool:
        # CuPy's may_share_memory is False for two DLPack imports of one tensor.
        (a_first, a_end), (b_first, b_end) = _byte_range(a), _byte_range(b)
        return a_first < b_end and b_first < a_end

    def address(self, x: Array) -> int:
        return int(x.data.ptr)

    def upload(self, values: Any) -> Array:
        self.refuse_capture("its tables are not on the device yet; make the same call once before")
        return self._finished(self.xp.asarray(np.ascontiguousarray(values)))

    def _finished(self, table: Array) -> Array:
        """Waits once for a table that is to be kept, because other streams may read it next."""
        self.wait()
        return table

    def wait(self) -> None:
        self.xp.cuda.get_current_stream().synchronize()

    def read_all(self, x: Array) -> Array:
        blocks = self.launch.compiled(variant("read_all", x.dtype)).resident_blocks
        sums = self.xp.empty(blocks * THREADS // 32, x.dtype)
        self.launch("read_all", x.dtype, blocks, x, np.int64(x.size), sums)
        return sums

    def fwht(self, x: Array, out: Array, scale: float) -> None:
        self._hadamard(x, out, scale)

    def shuffled_fwht(self, shuffle: tables.Sparse, x: Array, out: Array, scale: float) -> None:
        shuffle.derived((self, "fwht"), lambda _: WholeHadamard(self, shuffle))(x, out, scale)

    def repeatable(
        self, table: tables.Sampling, x: Array, out: Array, result: Array
    ) -> Repeat | None:
        kernel = self.sampling(table, out.dtype)
        launches = kernel.launches(x, out) if isinstance(kernel, PlannedSampling) else []
        if len(launches) != 1:
            return None
        # Looked up once, because every microsecond of a repeated call counts.
        launch, device, new_array = launches[0], self.device, self.xp.ndarray
        current_device = self.xp.cuda.runtime.getDevice
        current_stream = self.xp.cuda.get_current_stream
        layout = result.shape, result.dtype, None, None, "C" if result.flags.c_contiguous else "F"
        first, end = (address - x.data.ptr for address in _byte_range(x))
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

    def fft(self, name: str, x: Array, size: int, norm: str = "backward") -> Array:
        self.require_library("cuFFT")
        return self.xp.ascontiguousarray(self._transforms(name, x, size, norm))

    def _tiling(self, table: tables.Columns) -> tuple[int, bool]:
        if isinstance(table, tables.RandomDense) and not table.stored:
            return table.tile_columns, False
        return len(table.columns), True  # the host builds the others, and only once

    def _sampling_kernel(self, table: tables.Sampling, dtype: DType) -> Kernel:
        if table.basis != "hadamard":
            return FourierSampling(self, table, dtype)
        return (HadamardSampling if table.m <= MOST_ROWS else WholeSampling)(self, table, dtype)

    def _sparse_product(self, transposed: Any, dtype: DType) -> Kernel:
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


def _byte_range(x: Array) -> tuple[int, int]:
    first = last = x.data.ptr
    if x.flags.c_contiguous:
        return first, first + x.nbytes
    for stride, length in zip(x.strides, x.shape, strict=True):
        reach = stride * (length - 1)
        first, last = first + min(reach, 0), last + max(reach, 0)
    return first, last + x.itemsize


def _all_rows(table: tables.Transform) -> tables.Sampling:
    rows = partial(np.arange, table.size, dtype=np.int64)
    return tables.Sampling(table.basis, table.size, range(table.size), table.size, rows, None, 1.0)
