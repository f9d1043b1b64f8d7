"""Describes and allocates CuPy arrays."""

from operator import attrgetter
from typing import Any

import cupy

from fastjl.adapters.library_arrays import LibraryRunner
from fastjl.backends.common.dtypes import Array
from fastjl.backends.cuda.common import capture
from fastjl.operators.calls import Call

_form_of = attrgetter("shape", "strides", "dtype", "data.device_id")
_current_device, _current_stream = cupy.cuda.runtime.getDevice, cupy.cuda.get_current_stream


class CupyRunner(LibraryRunner):
    xp, alignment = cupy, 15

    def __init__(self) -> None:
        self.key_of = _form_of
        self.address_of = self.target_of = attrgetter("data.ptr")

    def key_of_out(self, out: Any) -> object:
        return (_form_of(out), out.data.ptr % 16) if isinstance(out, cupy.ndarray) else type(out)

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
