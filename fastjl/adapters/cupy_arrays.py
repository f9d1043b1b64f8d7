"""Describes CuPy arrays to prepared calls, and allocates their results."""

from functools import reduce
from operator import attrgetter, or_
from typing import Any

import cupy

from fastjl.adapters import other_arrays
from fastjl.backends.common.dtypes import Array
from fastjl.maps.base import Map
from fastjl.operators.calls import Call, checked_for_array, checked_for_parts
from fastjl.operators.operator import Operator
from fastjl.operators.parts import GivenParts, checked_parts, values_of

_form_of = attrgetter("shape", "strides", "dtype", "data.device_id")
_address_of = attrgetter("data.ptr")
_current_device, _current_stream = cupy.cuda.runtime.getDevice, cupy.cuda.get_current_stream


def apply(operator: Operator, X: Array, axis: int | None, out: Array, dtype: Any) -> Array:
    linear, address = operator._map, X.data.ptr
    key = _form_of(X), address % 16, axis, dtype, out if out is None else _described(out)
    call = linear.calls.get(key) or linear.remember(
        key, checked_for_array(linear, X, axis, out, dtype)
    )
    return _run(call, linear, X, address, out)


def apply_parts(operator: Operator, parts: GivenParts, out: Array, dtype: Any) -> Array:
    linear, arrays = operator._map, values_of(parts)
    if set(map(type, arrays)) != {cupy.ndarray}:
        return other_arrays.apply_parts(operator, parts, out, dtype)
    addresses = list(map(_address_of, arrays))
    forms = tuple(map(_form_of, arrays)), reduce(or_, addresses) % 16
    key = forms, dtype, out if out is None else _described(out)
    if not (call := linear.calls.get(key)):
        checked = checked_for_parts(linear, checked_parts(parts, linear.n), out, dtype)
        call = linear.remember(key, checked)
    return _run(call, linear, arrays, addresses, out)


def _described(out: Array) -> object:
    """What is no array gets a key that no call has, and so is refused."""
    return (_form_of(out), out.data.ptr % 16) if isinstance(out, cupy.ndarray) else type(out)


def _run(call: Call, linear: Map, given: Array, addresses: int | list[int], out: Array) -> Array:
    if call.run is None or (out is not None and call.overlaps(addresses, out.data.ptr)):
        return call.on_arrays(linear, given, out)
    device = _current_device()
    stream = _current_stream(device)
    if device != call.backend.device or (stream.ptr and stream.is_capturing()):
        return call.on_addresses(linear, addresses, out)
    if out is None:
        out = cupy.ndarray(call.new_shape, call.dtype)
        if call.new_axes:
            out = out.transpose(call.new_axes)
    work = cupy.cuda.alloc(call.work_bytes) if call.work_bytes else None
    call.run(addresses, out.data.ptr, 0 if work is None else work.ptr, stream)
    return out
