"""Describes and allocates dense tensors."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from functools import partial
from operator import attrgetter
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from fastjl.backends.base import Backend
from fastjl.backends.common.dtypes import FLOAT32
from fastjl.backends.common.forms import ArrayForm
from fastjl.operators.batching import check_apart_from_itself
from fastjl.operators.calls import Call, Request, Runner
from fastjl.torch import private
from fastjl.torch.calls import checks, memory
from fastjl.torch.calls.memory import address_to_read, form_of, numpy_dtype

_dtype_of = attrgetter("dtype")


def summed_in(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.float32)


def _key_of(x: Tensor) -> Hashable:
    return x.shape, x.stride(), x.dtype, x.device


class TensorRunner(Runner):
    alignment = 15
    keeps_order = False  # exported programs rely on our operations' contiguous results

    def __init__(self) -> None:
        self.key_of, self.address_of, self.target_of = _key_of, address_to_read, Tensor.data_ptr

    def key_of_out(self, out: Any) -> object:
        return _key_of(out), address_to_read(out) % 16

    def key_of_several(self, arrays: list[Tensor]) -> Hashable:
        """Each fact that is read from hundreds of tensors takes as long as a whole call on one."""
        shapes, types = tuple(map(Tensor.size, arrays)), tuple(map(_dtype_of, arrays))
        strides = all(map(Tensor.is_contiguous, arrays)) or tuple(map(Tensor.stride, arrays))
        devices = arrays[0].device, tuple(map(Tensor.get_device, arrays))
        return shapes, types, strides, devices

    def allocator(self, backend: Backend, form: ArrayForm) -> Callable[[], Tensor]:
        """With strides, and not as a transposed view, which autograd forbids changing in place."""
        like = torch.empty(
            0, dtype=memory.torch_dtype(form.dtype), device=memory.device_of(backend)
        )
        strides = tuple(stride // form.dtype.itemsize for stride in form.strides)
        return partial(like.new_empty_strided, form.shape, strides)

    def work_array(self, call: Call) -> tuple[int, object]:
        work = torch.empty(
            call.work_bytes, dtype=torch.uint8, device=memory.device_of(call.backend)
        )
        return work.data_ptr(), work

    def stream_for(self, call: Call) -> object:
        runtime, stream = call.backend.xp.cuda.runtime, private.raw_stream(call.backend.device)
        is_ready = runtime.getDevice() == call.backend.device
        return (
            is_ready
            and not (stream and runtime.streamIsCapturing(stream))
            and SimpleNamespace(ptr=stream)
        )

    def working_on(self, backend: Backend) -> AbstractContextManager[object]:
        return memory.working_on(memory.device_of(backend))

    def call_for(self, request: Request) -> Call:
        """Unless the kernel can round a 16-bit result, torch does: NumPy has no bfloat16."""
        linear, arrays, role, shape, axis, out, dtype = request
        dtype = checks.for_result(linear.is_complex, arrays, shape, out, dtype)
        if target := None if out is None else form_of(out).with_axis_last(axis):
            check_apart_from_itself(target)
        with memory.working_on(arrays[0].device):
            backend = memory.backend_on(arrays[0].device)
            is_plain = not role and (not target or target.is_contiguous)
            if dtype == summed_in(dtype) or (is_plain and backend.run(linear.can_round, backend)):
                return self.planned(backend, request._replace(dtype=numpy_dtype(dtype)), form_of)
            call = self.planned(backend, request._replace(out=None, dtype=FLOAT32), form_of)
        call.finish = lambda sums, out: sums.to(dtype) if out is None else out.copy_(sums)
        return call


RUNNER = TensorRunner()
