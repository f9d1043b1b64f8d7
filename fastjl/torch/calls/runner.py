"""Describes and allocates dense tensors."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from functools import partial, reduce
from operator import attrgetter, or_
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from fastjl.backends.base import Backend
from fastjl.backends.common.forms import ArrayForm
from fastjl.maps.base import Map
from fastjl.operators.batching import check_apart_from_itself
from fastjl.operators.calls import Call, Runner
from fastjl.torch import private
from fastjl.torch.calls import checks, memory
from fastjl.torch.calls.memory import address_to_read, form_of, numpy_dtype

_dtype_of = attrgetter("dtype")


def summed_in(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.float32)


def _key_of(x: Tensor) -> Hashable:
    return x.shape, x.stride(), x.dtype, x.device, address_to_read(x) % 16


class TensorRunner(Runner):
    def __init__(self) -> None:
        self.key_of, self.address_of, self.target_of = _key_of, address_to_read, Tensor.data_ptr

    def key_of_out(self, out: Any) -> Hashable:
        return _key_of(out)

    def key_of_several(self, arrays: list[Tensor], addresses: list[int]) -> Hashable:
        """Each fact that is read from hundreds of tensors takes as long as a whole call on one."""
        shapes, types = tuple(map(Tensor.size, arrays)), tuple(map(_dtype_of, arrays))
        strides = all(map(Tensor.is_contiguous, arrays)) or tuple(map(Tensor.stride, arrays))
        devices = arrays[0].device, tuple(map(Tensor.get_device, arrays))
        return shapes, types, strides, devices, reduce(or_, addresses) % 16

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

    def call_for(
        self,
        linear: Map,
        arrays: list[Tensor],
        role: Any,
        shape: tuple[int, ...],
        axis: int,
        out: Any,
        dtype: Any,
    ) -> Call:
        """Unless the kernel can round a 16-bit result, torch does: NumPy has no bfloat16."""
        dtype, device = (
            checks.for_result(linear.is_complex, arrays, shape, out, dtype),
            arrays[0].device,
        )
        if target := None if out is None else form_of(out):
            check_apart_from_itself(target)
        with memory.working_on(device):
            backend = memory.backend_on(device)
            plan = partial(
                self.planned, backend, linear, [*map(form_of, arrays)], role, shape, axis
            )
            if dtype == summed_in(dtype):
                return plan(numpy_dtype(dtype), target)
            is_plain = not role and (not target or target.with_axis_last(axis).is_contiguous)
            if is_plain and backend.run(linear.can_round, backend):
                return plan(numpy_dtype(dtype), target)
            call = plan(numpy_dtype(torch.float32), None)
        call.finish = lambda sums, out: sums.to(dtype) if out is None else out.copy_(sums)
        return call


RUNNER = TensorRunner()
