"""Here `device` and `cuda` hold tensors: on the CPU, and on the virtual GPU or a real one."""

import sys

import pytest

from tests import virtual_gpu


@pytest.fixture
def device(request):
    # Not at the top: this file may be loaded before the virtual GPU is, and torch may not be.
    from tests.pytorch.devices import TensorDevice, torch

    if request.param == "virtual":
        virtual_gpu.install_with_torch()
    if request.param == "gpu":
        assert torch.cuda.is_available(), "--gpu needs a CUDA build of torch"
    yield TensorDevice(request.param)
    if request.param == "virtual":
        virtual_gpu.run_everything()  # so that a fault in deferred work fails this test


cuda = virtual = device


@pytest.fixture
def cupy():
    return sys.modules["cupy"]


@pytest.fixture
def seeded():
    sys.modules["torch"].manual_seed(0)
