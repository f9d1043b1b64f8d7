"""One CUDA device: its context, memory and libraries. The kernels' planners build on this."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.base import Backend, Prepared, Result
from fastjl.backends.common.dtypes import Array, DType, ForeignOperator
from fastjl.backends.cuda.common import capture, libraries, memory
from fastjl.backends.cuda.common.cufft import Transforms
from fastjl.backends.cuda.common.kernels import Launcher


class CudaDevice(Backend):
    """The methods of the CUDA back end that need none of our kernels."""

    chunk_elements = 2**27

    def __init__(self, cupy: ModuleType, device: int) -> None:
        libraries.require(cupy, "NVRTC")
        libraries.require(cupy, "the CUDA headers")
        self.xp, self.device, self.launch = cupy, device, Launcher(cupy)
        self.shared_limit = cupy.cuda.Device(device).attributes["MaxSharedMemoryPerBlockOptin"]
        self.architecture = int(cupy.cuda.Device(device).compute_capability)
        self._transforms = Transforms(cupy)

    def run(
        self, function: Callable[..., Result], *arguments: object, reading: Sequence[object] = ()
    ) -> Result:
        with self.xp.cuda.Device(self.device):
            if not capture.is_active(self.xp):
                return function(*arguments)
            with capture.work_arrays_in_the_graph(self.xp):
                result = function(*arguments)
            capture.hold_for_good(*reading)
            return result

    def execute(self, prepared: Prepared, x: int | list[int], out: Array) -> None:
        """Runs it on the current stream, with a work array from the current allocator."""
        work = self.xp.cuda.alloc(prepared.work_bytes) if prepared.work_bytes else None
        prepared.run(x, out.data.ptr, work.ptr if work else 0, None)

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

    def call_foreign(
        self, operator: ForeignOperator, product: Callable[[Array], Array], columns: Array
    ) -> Array:
        self.refuse_capture("it holds another library's operator")
        if type(operator).__module__.startswith("scipy."):
            raise TypeError("this operator holds a SciPy operator, which cannot act on CuPy arrays")
        return product(self.xp.array(columns))

    def upload(self, values: NDArray[Any]) -> Array:
        return self.new_table(lambda: self.xp.asarray(np.ascontiguousarray(values)))

    def new_table(self, make: Callable[[], Array]) -> Array:
        """Calls make() for an array that must outlive the call, and waits until it is filled."""
        self.refuse_capture("its tables are not on the device yet; make the same call once before")
        with memory.lasting_arrays(self.xp):
            table = make()
        self.xp.cuda.get_current_stream().synchronize()  # other streams may read it next
        return table

    def seconds(self, call: Callable[[], object], repeats: int) -> float:
        cuda = self.xp.cuda
        with cuda.Device(self.device):
            start, end = cuda.Event(), cuda.Event()
            call()  # keeps the GPU busy, so that it does not wait for the first timed launch
            start.record()
            for _ in range(repeats):
                call()
            end.record()
            end.synchronize()
            return float(cuda.get_elapsed_time(start, end)) / 1000 / repeats

    def fft(self, name: str, x: Array, size: int, norm: str = "backward") -> Array:
        self.require_library("cuFFT")
        return self.xp.ascontiguousarray(self._transforms(name, x, size, norm))
