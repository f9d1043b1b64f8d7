"""The torch operations on stand-ins for CUDA tensors."""

from types import SimpleNamespace

import ml_dtypes
import numpy as np
import pytest
import torch

import fastjl
from fastjl.adapters import torch_ops
from fastjl.adapters.torch_names import name_of
from tests import virtual_gpu
from tests.support import assert_close, normal


class CudaTensor:
    """What the operations ask of a CUDA tensor, which a CPU build of torch cannot make."""

    is_cpu, layout = False, torch.strided

    def __init__(self, array):
        self.array, self.shape, self.ndim = array, array.shape, array.ndim
        self.dtype, self.device = (
            getattr(torch, array.dtype.name),
            torch.device("cuda", array.device.id),
        )
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__

    def detach(self):
        return self

    def to(self, dtype):
        assert dtype == self.dtype
        return self


@pytest.mark.parametrize("dtype", [np.float16, ml_dtypes.bfloat16])
def test_the_operations_on_cuda_tensors(virtual, monkeypatch, dtype):
    if dtype is not np.float16 and not virtual.has_bfloat16:
        pytest.skip("CuPy has bfloat16 from version 14")
    cupy, A, X = virtual.xp, fastjl.sketch(20, 300, seed=0), normal((3, 300)).astype(dtype)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: SimpleNamespace(cuda_stream=0))
    monkeypatch.setattr(torch, "empty", lambda shape, **_: CudaTensor(cupy.empty(shape, "f")))
    x, name = virtual.put(X), name_of(A)
    parts = [CudaTensor(x[:, :100]), CudaTensor(x[:, 100:].reshape(3, 2, 100))]
    assert_close(torch_ops._apply(CudaTensor(x), name, torch.float32).array.get(), A.apply(X))
    assert_close(torch_ops._apply_parts(parts, name, torch.float32).array.get(), A.apply(X))


@pytest.mark.parametrize("fails", [False, True])
def test_a_tensor_call_uses_torchs_stream_and_restores_the_callers(virtual, monkeypatch, fails):
    cuda, A = virtual.xp.cuda, fastjl.sors(4, 8, seed=0)
    with cuda.Device(1):
        torchs, callers = cuda.Stream(), cuda.Stream()
        x, out = virtual.xp.ones(8), virtual.xp.empty(5 if fails else 4)
        callers.use()
    current = SimpleNamespace(cuda_stream=torchs.ptr)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: current)
    arguments = CudaTensor(x), name_of(A), CudaTensor(out)
    try:
        if fails:
            with pytest.raises(ValueError, match="out has shape"):
                torch_ops._apply_into(*arguments)
        else:
            with virtual_gpu.recording() as record:
                torch_ops._apply_into(*arguments)
            assert {(launch.device, launch.stream) for launch in record.launches} == {
                (1, torchs.ptr)
            }
            assert_close(out.get(), A @ np.ones(8))
        assert (cuda.Device().id, cuda.get_current_stream(1)) == (0, callers)
    finally:
        with cuda.Device(1):
            cuda.Stream.null.use()
