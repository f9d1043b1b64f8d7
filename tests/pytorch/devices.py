"""Makes and reads tensors as `Device` does arrays."""

import ml_dtypes
import numpy as np
import torch

from tests.devices import Device


class TensorDevice(Device):
    xp, has_bfloat16, keeps_order = torch, True, False

    def __init__(self, name):
        self.name, self.place = name, torch.device("cpu" if name == "cpu" else "cuda:0")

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
