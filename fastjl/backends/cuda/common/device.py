"""One CUDA device: its context, memory and libraries. The kernels' planners build on this."""

import importlib.util
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.base import Backend, Result
from fastjl.backends.common.dtypes import BFLOAT16_BITS, Array, DType, ForeignOperator
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.cuda.common import capture, libraries, memory
from fastjl.backends.cuda.common.cufft import Transforms
from fastjl.backends.cuda.common.kernels import Launcher
from fastjl.backends.steps import Step


class CudaDevice(Backend):
    """The methods of the CUDA back end that need none of our kernels."""

    tiers, chunk_elements = ("cuda", "any"), 2**27

    def __init__(self, cupy: ModuleType, device: int) -> None:
        libraries.require(cupy, "NVRTC")
        libraries.require(cupy, "the CUDA headers")
        self.xp, self.device, self.launch = cupy, device, Launcher(cupy)
        self.shared_limit = cupy.cuda.Device(device).attributes["MaxSharedMemoryPerBlockOptin"]
        self.architecture = int(cupy.cuda.Device(device).compute_capability)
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

    def execute(self, step: Step, x: Any, out: int) -> None:
        work = self.xp.cuda.alloc(step.work_bytes) if step.work_bytes else None
        step.run(x, out, work.ptr if work else 0, None)

    def _viewer(self, form: ArrayForm) -> Callable[[int], Array]:
        cuda, (shape, strides, dtype, _), extent = self.xp.cuda, form, form.extent
        dtype = self._bfloat16() if dtype == BFLOAT16_BITS else dtype

        def view(address: int) -> Array:
            held = cuda.UnownedMemory(address + extent.start, len(extent), self, self.device)
            return self.xp.ndarray(shape, dtype, cuda.MemoryPointer(held, -extent.start), strides)

        return view

    def _bfloat16(self) -> DType:
        if libraries.version_of(self.xp) < (14, 0) or not importlib.util.find_spec("ml_dtypes"):
            raise TypeError(
                "on bfloat16 CUDA tensors this call needs CuPy 14, NumPy 2.1.2 and ml_dtypes; "
                "or use X.float()"
            )
        return np.dtype(importlib.import_module("ml_dtypes").bfloat16)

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
