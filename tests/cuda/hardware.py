"""What tests can learn of a real GPU, which keeps no log as the virtual one does."""

import math
from contextlib import contextmanager
from unittest import mock

from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.kernels import Compiled
from tests.virtual_gpu.log import Launch, Record


@contextmanager
def recording(cupy):
    """Records our own launches, our calls of libraries, and each new table as a "host copy".

    CuPy's own kernels are not seen, and nothing has counts or traffic.
    """
    record = Record(watch=False)

    def note(kernel, stream=None, **shape):
        stream = stream or cupy.cuda.get_current_stream()
        record.launches.append(Launch(kernel, cupy.cuda.Device().id, stream.ptr, **shape))

    def on_launch(compiled, grid, _arguments, stream):
        resident = compiled.resident_blocks // cupy.cuda.Device().attributes["MultiProcessorCount"]
        note(compiled.variant.kernel, stream, blocks=math.prod(grid), resident=resident)

    with (
        _spying(Compiled, "launch", on_launch),
        _spying(CudaDevice, "require_library", lambda _, name: note(name)),
        _spying(CudaDevice, "new_table", lambda *_: record.calls.update(["host copy"])),
    ):
        yield record


def _spying(owner, name, spy):
    method = getattr(owner, name)

    def spied(*arguments):
        spy(*arguments)
        return method(*arguments)

    return mock.patch.object(owner, name, spied)
