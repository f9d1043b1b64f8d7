"""What the libraries share: NumPy views of device memory, and work in stream order."""

import ctypes
import sys

import numpy as np

from tests.virtual_gpu import devices, log, memory, streams
from tests.virtual_gpu.errors import DeviceFault

DTYPES = {0: "f", 1: "d", 4: "F", 5: "D"}  # by cudaDataType


def host_scalar(pointer, dtype):
    return np.frombuffer(ctypes.string_at(pointer, np.dtype(dtype).itemsize), dtype)[0]


class Call:
    """One call of a library, on CuPy's current stream."""

    def __init__(self, library, can_be_captured=False):
        self.stream, self.allocations = streams.current(), []
        if self.stream.is_capturing and not can_be_captured:  # as in CuPy's own bindings
            raise NotImplementedError(f"calling {library} API during stream capture is unsupported")
        pointer = sys.modules["cupy"].cuda.get_current_stream().ptr
        self.entry = log.note_launch(log.Launch(library, devices.current.index, pointer))

    def array(self, pointer, dtype, shape, steps=None):
        """A view, checked to lie in one allocation. `steps` counts elements; the default is C's."""
        if 0 in shape:
            return np.empty(shape, dtype)
        size = np.dtype(dtype).itemsize
        steps = steps or [int(np.prod(shape[axis + 1 :])) for axis in range(len(shape))]
        span = size * (1 + sum((n - 1) * step for n, step in zip(shape, steps, strict=True)))
        allocation = memory.holding(pointer, span)
        if allocation.device != devices.current.index:
            raise DeviceFault(f"{self.entry.kernel} was given another device's memory")
        self.allocations.append(allocation)
        buffer = (ctypes.c_char * span).from_address(pointer)
        view = np.ndarray(shape, dtype, buffer, strides=[size * step for step in steps])
        _, earlier = self.entry.traffic.get(allocation.begin, (0, 0))
        self.entry.traffic[allocation.begin] = allocation.size, earlier + view.nbytes
        return view

    def queue(self, work):
        self.stream.submit(np.errstate(all="ignore")(work), self.allocations)

    def queue_copy(self, out, compute):
        self.queue(lambda: np.copyto(out, compute()))
