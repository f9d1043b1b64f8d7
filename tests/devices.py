"""What the fixtures `device`, `cuda`, `virtual` and `kernel` give to a test."""

import sys
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest

from fastjl.backends import backend_for
from fastjl.backends.cuda.common.libraries import version_of
from tests import virtual_gpu
from tests.cuda import hardware
from tests.support import ON_VIRTUAL_GPU


def on_either_gpu(value, name=None, marks=()):
    """A test's parameter twice: for the virtual GPU, and for `--gpu`."""
    return [
        pytest.param(
            value, id=f"{name or value}-{kind}", marks=[getattr(pytest.mark, kind), *marks]
        )
        for kind in ("virtual", "gpu")
    ]


class Device:
    keeps_order = True

    def __init__(self, name, xp):
        self.name, self.xp, self.is_cpu = name, xp, xp is np
        self.has_bfloat16 = self.is_cpu or version_of(xp) >= (14, 0)

    def put(self, values):
        return np.array(values, order="K") if self.is_cpu else self.xp.asarray(values)

    def get(self, values):
        assert type(values) is self.xp.ndarray
        return values if self.is_cpu else values.get()

    def view(self, base, take):
        return take(self.put(base))

    @property
    def is_virtual(self):
        return self.name.startswith("virtual")

    @property
    def prelude(self):
        """Code that gives a new interpreter this kind of GPU, and the name `cupy`."""
        return ON_VIRTUAL_GPU if self.is_virtual else "import cupy\n"

    def recording(self, watch=False):
        """As `virtual_gpu.recording`. A real GPU shows only what `hardware.recording` says."""
        if self.is_virtual:
            return virtual_gpu.recording(watch)
        return hardware.recording(sys.modules["cupy"])

    @property
    def other_index(self):
        """That of a GPU which is not the current one, if there are several."""
        return min(1, sys.modules["cupy"].cuda.runtime.getDeviceCount() - 1)

    def need_two_gpus(self):
        if not self.other_index:
            pytest.skip("needs two GPUs")

    @contextmanager
    def with_little_shared_memory(self):
        """64 KB, the least of any device. A real GPU that has more is planned for as if not."""
        if self.is_virtual:
            with self.xp.cuda.Device(virtual_gpu.LITTLE_SHARED):
                yield
        else:
            with mock.patch.object(backend_for(self.xp.empty(0)), "shared_limit", 64 * 1024):
                yield
