"""Describes dense tensors to prepared calls, and allocates their results and work arrays."""

from functools import partial, reduce
from operator import attrgetter, or_
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch._C._dynamo.guards import _empty_strided_cpu  # type: ignore[attr-defined]

from fastjl.adapters import torch_checks
from fastjl.adapters.torch_memory import backend_on, dense_view, form_of, numpy_dtype, working_on
from fastjl.backends import cpu
from fastjl.backends.common.dtypes import is_16_bit
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.cuda.common import capture
from fastjl.maps.base import Map
from fastjl.operators import calls
from fastjl.operators.batching import check_apart_from_itself
from fastjl.operators.parts import GivenParts

_dtype_of = attrgetter("dtype")


class TensorCall:
    """A prepared call that writes sums in a working precision, which torch rounds if it has to."""

    def __init__(self, call: calls.Call, first: Tensor, axis: int, dtype: torch.dtype) -> None:
        self.call, self.axis, self.device = call, axis, first.device
        working = dtype if is_16_bit(call.dtype) else summed_in(dtype)
        self.rounded = None if dtype == working else dtype
        self.index = None if first.is_cpu else first.device.index
        # Strides, and not a transposed view, which autograd would forbid changing in place.
        like = torch.empty(call.new_shape, device="meta")
        like = like.permute(call.new_axes) if call.new_axes else like
        layout = tuple(like.shape), like.stride()
        if first.is_cpu:  # as torch.compile's own code allocates, in half the time
            self.new_result = partial(_empty_strided_cpu, *layout, working)
        else:
            self.new_result = partial(
                torch.empty_strided, *layout, dtype=working, device=self.device
            )

    def run(self, linear: Map, given: Any, addresses: Any, out: Tensor | None) -> Tensor:
        """On one tensor and its address, or on a list of each."""
        call, is_new = self.call, out is None or self.rounded
        sums: Tensor = self.new_result() if is_new else out  # type: ignore[assignment]
        target = sums.data_ptr()
        if not call.run or (not is_new and call.overlaps(addresses, target)):
            with working_on(self.device):
                views = [*map(dense_view, given)] if type(given) is list else dense_view(given)
                call.on_arrays(linear, views, dense_view(sums, writable=True))
        elif self.index is None and not call.work_bytes:
            call.run(addresses, target, 0, None)
        else:
            self._launch(addresses, target)
        if not self.rounded:
            return sums
        return sums.to(self.rounded) if out is None else out.copy_(sums)

    def _launch(self, addresses: Any, target: int) -> None:
        """With a work array if it needs one, and on a GPU in torch's current stream."""
        call: Any = self.call
        size = call.work_bytes
        work = torch.empty(size, dtype=torch.uint8, device=self.device) if size else None
        arguments = addresses, target, 0 if work is None else work.data_ptr()
        if self.index is None:
            call.run(*arguments, None)
            return
        runtime = call.backend.xp.cuda.runtime
        stream = SimpleNamespace(ptr=torch._C._cuda_getCurrentRawStream(self.index))
        if runtime.getDevice() == self.index:
            call.run(*arguments, stream)
        else:
            with torch.cuda.device(self.index):
                call.run(*arguments, stream)
        if stream.ptr and runtime.streamIsCapturing(stream.ptr):
            capture.hold_for_good(call)


def summed_in(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.float32)


def for_tensor(
    linear: Map, X: Tensor, address: int, axis: int | None, out: Any, dtype: Any
) -> TensorCall:
    target = out if out is None else _described(out)
    key = X.shape, X.stride(), X.dtype, X.device, address % 16, axis, dtype, target, cpu.chosen
    if found := linear.calls.get(key):
        return found
    axis, dtype = torch_checks.for_tensor(linear, X, axis, out, dtype)
    with working_on(X.device):
        for working in dict.fromkeys([dtype, summed_in(dtype)]):  # the kernel may round by itself
            given = form_of(X), axis, numpy_dtype(working), _target_form(out, working)
            if (call := calls.for_array(linear, backend_on(X.device), *given)).run:
                break
    return linear.remember(key, TensorCall(call, X, axis, dtype))


def for_parts(
    linear: Map,
    parts: GivenParts,
    tensors: list[Tensor],
    addresses: list[int],
    out: Any,
    dtype: Any,
) -> TensorCall:
    """`tensors` are the values of `parts`, whose names errors will use."""
    # Each fact that is read from hundreds of tensors takes as long as a whole call on one.
    shapes, types = tuple(map(Tensor.size, tensors)), tuple(map(_dtype_of, tensors))
    strides = all(map(Tensor.is_contiguous, tensors)) or tuple(map(Tensor.stride, tensors))
    devices = tensors[0].device, tuple(map(Tensor.get_device, tensors))
    target = out if out is None else _described(out)
    key = shapes, types, strides, devices, reduce(or_, addresses) % 16, dtype, target, cpu.chosen
    if found := linear.calls.get(key):
        return found
    _, dtype = torch_checks.for_parts(linear, parts, out, dtype)
    with working_on(device := tensors[0].device):
        working = summed_in(dtype)
        given = tuple(map(form_of, tensors)), numpy_dtype(working), _target_form(out, working)
        call = calls.for_parts(linear, backend_on(device), *given)
    return linear.remember(key, TensorCall(call, tensors[0], 1, dtype))


def _described(out: Tensor) -> object:
    return out.shape, out.stride(), out.dtype, out.device, out.data_ptr() % 16


def _target_form(out: Tensor | None, working: torch.dtype) -> ArrayForm | None:
    """None if the sums go to a new tensor."""
    if out is None:
        return None
    check_apart_from_itself(form := form_of(out))
    return form if out.dtype == working else None
