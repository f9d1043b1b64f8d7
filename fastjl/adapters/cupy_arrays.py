"""Describes and allocates CuPy arrays."""

from collections.abc import Callable, Hashable
from functools import partial, reduce
from operator import attrgetter, or_
from typing import Any

import cupy

from fastjl.adapters.library_arrays import LibraryRunner
from fastjl.backends.base import Backend
from fastjl.backends.common.dtypes import Array
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.cuda.common import capture
from fastjl.operators.calls import Call

_form_of = attrgetter("shape", "strides", "dtype", "data.device_id")
_current_device, _current_stream = cupy.cuda.runtime.getDevice, cupy.cuda.get_current_stream


class CupyRunner(LibraryRunner):
    xp = cupy

    def __init__(self) -> None:
        self.key_of = lambda x: (_form_of(x), x.data.ptr % 16)
        self.address_of = self.target_of = attrgetter("data.ptr")

    def key_of_out(self, out: Any) -> Hashable:
        return (_form_of(out), out.data.ptr % 16) if isinstance(out, cupy.ndarray) else type(out)

    def key_of_several(self, arrays: list[Any], addresses: list[Any]) -> Hashable:
        return tuple(map(_form_of, arrays)), reduce(or_, addresses) % 16

    def allocator(self, backend: Backend, form: ArrayForm) -> Callable[[], Array]:
        return self.in_order_of(form, partial(cupy.ndarray, dtype=form.dtype))

    def work_array(self, call: Call) -> tuple[int, object]:
        return (work := cupy.cuda.alloc(call.work_bytes)).ptr, work

    def stream_for(self, call: Call) -> object:
        stream = _current_stream(device := _current_device())
        is_ready = device == call.backend.device and not (stream.ptr and stream.is_capturing())
        return is_ready and stream

    def lasting_result(self, call: Call) -> Array:
        with cupy.cuda.Device(call.backend.device):
            if not capture.is_active(cupy):
                return call.new_result()
            try:
                capture.hold_for_good(result := call.new_result())
            except cupy.cuda.runtime.CUDARuntimeError as error:
                raise capture.refusal(
                    "this capture mode forbids a new result; pass out="
                ) from error
            return result


ADAPTER = CupyRunner()
