"""Describes NumPy arrays to prepared calls, and allocates their results."""

from operator import attrgetter
from typing import Any

import numpy as np

from fastjl.adapters import other_arrays
from fastjl.backends import cpu
from fastjl.backends.common.dtypes import Array
from fastjl.operators.calls import checked_for_array, checked_for_parts
from fastjl.operators.operator import Operator
from fastjl.operators.parts import GivenParts, checked_parts, values_of

_form_of = attrgetter("shape", "strides", "dtype")


def apply(operator: Operator, X: Array, axis: int | None, out: Array, dtype: Any) -> Array:
    linear = operator._map
    target = out if out is None else X.flags.num if out is X else _described(out)
    key = X.shape, X.strides, X.dtype, axis, dtype, target, cpu.chosen
    call = linear.calls.get(key) or linear.remember(
        key, checked_for_array(linear, X, axis, out, dtype)
    )
    if (run := call.run) is None:
        return call.on_arrays(linear, X, out)
    if out is None:
        out = np.empty(call.new_shape, call.dtype)
        if call.new_axes:
            out = out.transpose(call.new_axes)
    elif not call.works_in_place if out is X else np.may_share_memory(X, out):
        return call.on_arrays(linear, X, out)
    work = np.empty(call.work_bytes, np.uint8) if call.work_bytes else None
    run(X, out, 0 if work is None else work.ctypes.data, None)
    return out


def apply_parts(operator: Operator, parts: GivenParts, out: Array, dtype: Any) -> Array:
    linear, arrays = operator._map, values_of(parts)
    if set(map(type, arrays)) != {np.ndarray}:
        return other_arrays.apply_parts(operator, parts, out, dtype)
    key = tuple(map(_form_of, arrays)), dtype, out if out is None else _described(out), cpu.chosen
    if not (call := linear.calls.get(key)):
        checked = checked_for_parts(linear, checked_parts(parts, linear.n), out, dtype)
        call = linear.remember(key, checked)
    return call.on_arrays(linear, arrays, out)


def _described(out: Array) -> object:
    """What is no array gets a key that no call has, and so is refused."""
    if not isinstance(out, np.ndarray):
        return type(out)
    return type(out), _form_of(out), out.flags.num
