"""Takes sparse arrays, torch.fx's symbols, stored arrays, and whatever NumPy makes an array of."""

from typing import Any

from fastjl.adapters import stored_arrays
from fastjl.backends import backend_for, is_sparse
from fastjl.backends.common.dtypes import Array
from fastjl.operators.calls import checked_for_array, checked_for_parts
from fastjl.operators.inputs import as_input
from fastjl.operators.operator import Operator
from fastjl.operators.parts import GivenParts, checked_parts
from fastjl.operators.tracing import is_symbol, recorded
from fastjl.stored.blocks import Stored


def apply(operator: Operator, X: Array, axis: int | None, out: Array, dtype: Any) -> Array:
    if is_symbol(X):
        if axis is None:
            return recorded(X, "matvec", operator, X)
        return recorded(X, "apply", operator, X, axis, out=out, dtype=dtype)
    if not is_sparse(X):
        X = as_input(X)
        return operator.matvec(X) if axis is None else operator.apply(X, axis, out=out, dtype=dtype)
    linear, key = operator._map, (_described(X), axis, dtype, _described(out))
    call = linear.calls.get(key) or linear.remember(
        key, checked_for_array(linear, X, axis, out, dtype)
    )
    return call.on_arrays(linear, X, out)


def apply_parts(operator: Operator, parts: GivenParts, out: Array, dtype: Any) -> Array:
    linear, arrays = operator._map, checked_parts(parts, operator.shape[1])
    if any(isinstance(array, Stored) for array in arrays):
        return stored_arrays.apply_parts(operator, arrays, out, dtype)
    key = tuple(map(_described, arrays)), dtype, _described(out)
    call = linear.calls.get(key) or linear.remember(
        key, checked_for_parts(linear, arrays, out, dtype)
    )
    return call.on_arrays(linear, arrays, out)


def _described(x: Array) -> object:
    """All that the checks depend on. These calls only ever run `on_arrays`."""
    flags = getattr(getattr(x, "flags", None), "num", None)
    facts = getattr(x, "shape", None), getattr(x, "strides", None), getattr(x, "dtype", None)
    return type(x), *facts, flags, backend_for(x)
