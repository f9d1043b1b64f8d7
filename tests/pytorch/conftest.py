"""Here `device` and `cuda` hold tensors: on the CPU, and on the virtual GPU or a real one."""

import sys

import ml_dtypes
import numpy as np
import pytest
import torch

from tests import virtual_gpu


class TensorDevice:
    xp, has_bfloat16 = torch, True

    def __init__(self, place):
        self.place = torch.device(place)

    def put(self, values):
        values = np.array(values, order="K")
        if values.dtype == ml_dtypes.bfloat16:
            return torch.from_numpy(values.view(np.int16)).view(torch.bfloat16).to(self.place)
        return torch.from_numpy(values.view(values.dtype.str)).to(self.place)

    def get(self, values):
        assert type(values) is torch.Tensor and values.device == self.place
        return values.detach().cpu().numpy()

    def view(self, base, take):
        """A tensor cannot run backwards, so such a view is a copy."""
        if min(take(base).strides) < 0:
            return self.put(take(base))
        return take(self.put(base))


@pytest.fixture
def device(request):
    if request.param == "virtual":
        virtual_gpu.install_with_torch()
    if request.param == "gpu":
        assert torch.cuda.is_available(), "make test-gpu needs a CUDA build of torch"
    yield TensorDevice("cpu" if request.param == "cpu" else "cuda:0")
    if request.param == "virtual":
        virtual_gpu.run_everything()  # so that a fault in deferred work fails this test


cuda = virtual = device


@pytest.fixture
def cupy():
    return sys.modules["cupy"]
