"""One CUDA device: its context, memory and libraries. The kernels' planners build on this."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.base import Backend, Result
from fastjl.backends.cuda import capture, libraries
from fastjl.backends.cuda.fft import Transforms
from fastjl.backends.cuda.kernels import Launcher
from fastjl.backends.dtypes import Array, DType, ForeignOperator, SparseArray


class CudaDevice(Backend):
    """The part of the CUDA back end that needs none of our kernels."""

    chunk_elements = 2**27

    def __init__(self, cupy: ModuleType, device: int) -> None:
        libraries.require(cupy, "NVRTC")
        libraries.require(cupy, "the CUDA headers")
        self.xp, self.device, self.launch = cupy, device, Launcher(cupy)
        self.shared_limit = cupy.cuda.Device(device).attributes["MaxSharedMemoryPerBlockOptin"]
        self._transforms = Transforms(cupy)

    def run(
        self, function: Callable[..., Result], *arguments: object, reading: object = None
    ) -> Result:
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
        """Raises, giving the reason, if the work is being recorded for a CUDA graph."""
        if capture.is_active(self.xp):
            raise capture.refusal(reason)

    def require_library(self, name: str) -> None:
        # CuPy refuses to capture cuBLAS and cuSPARSE, and a graph cannot own a cuFFT plan.
        self.refuse_capture(f"it uses {name}")
        libraries.require(self.xp, name)

    def may_overlap(self, a: Array, b: Array) -> bool:
        # CuPy's may_share_memory is False for two DLPack imports of one tensor.
        (a_first, a_end), (b_first, b_end) = byte_range(a), byte_range(b)
        return a_first < b_end and b_first < a_end

    def address(self, x: Array) -> int:
        return int(x.data.ptr)

    def can_write(self, out: Array) -> bool:
        return bool(out.flags.c_contiguous)

    def prefers_used_columns(self, x: SparseArray, cost_per_entry: int) -> bool:
        return False

    def call_foreign(
        self, operator: ForeignOperator, product: Callable[[Array], Array], columns: Array
    ) -> Array:
        self.refuse_capture("it holds another library's operator")
        if type(operator).__module__.startswith("scipy."):
            raise TypeError("this operator holds a SciPy operator, which cannot act on CuPy arrays")
        return product(self.xp.array(columns))

    def upload(self, values: NDArray[Any]) -> Array:
        self.refuse_capture("its tables are not on the device yet; make the same call once before")
        return self._finished(self.xp.asarray(np.ascontiguousarray(values)))

    def _finished(self, table: Array) -> Array:
        """Waits once for a table that is to be kept, because other streams may read it next."""
        self.wait()
        return table

    def wait(self) -> None:
        self.xp.cuda.get_current_stream().synchronize()

    def fft(self, name: str, x: Array, size: int, norm: str = "backward") -> Array:
        self.require_library("cuFFT")
        return self.xp.ascontiguousarray(self._transforms(name, x, size, norm))


def byte_range(x: Array) -> tuple[int, int]:
    first = last = x.data.ptr
    if x.flags.c_contiguous:
        return first, first + x.nbytes
    for stride, length in zip(x.strides, x.shape, strict=True):
        reach = stride * (length - 1)
        first, last = first + min(reach, 0), last + max(reach, 0)
    return first, last + x.itemsize
