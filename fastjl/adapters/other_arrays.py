"""Takes sparse arrays, stored arrays, and whatever NumPy makes an array of."""

from typing import Any

import numpy as np

from fastjl.adapters import stored_arrays
from fastjl.adapters.library_arrays import not_factors
from fastjl.array_kinds import is_on_gpu, is_sparse, kind_of
from fastjl.backends import backend_for
from fastjl.backends.common.dtypes import Array
from fastjl.operators.batching import Axis
from fastjl.operators.calls import Runner
from fastjl.operators.inputs import adapter_name, adapters, as_input
from fastjl.operators.operator import Operator
from fastjl.operators.parts import GivenParts, checked_parts
from fastjl.stored.blocks import Stored


def _runner_for(x: Array) -> Runner:
    return getattr(
        adapters, adapter_name((backend_for(x).xp if is_on_gpu(x) else np).ndarray)
    ).for_any


def apply(operator: Operator, X: Array, axis: Axis, out: Array, dtype: Any) -> Array:
    if not is_sparse(X):
        X = as_input(X)
        return getattr(adapters, adapter_name(type(X))).apply(operator, X, axis, out, dtype)
    if X.ndim > 2:
        raise ValueError(f"a sparse array must have one or two dimensions, got {X.shape}")
    return _runner_for(X).apply(operator, X, axis, out, dtype)


def apply_parts(operator: Operator, parts: GivenParts, out: Array, dtype: Any) -> Array:
    arrays = checked_parts(parts, operator.shape[1])
    if any(isinstance(array, Stored) for array in arrays):
        return stored_arrays.apply_parts(operator, arrays, out, dtype)
    return _runner_for(arrays[0]).apply_several(operator, arrays, out, dtype)


def apply_outer(operator: Any, left: Array, right: Array, out: Array, dtype: Any) -> Array:
    if kind_of(type(left := as_input(left))) not in ("numpy", "cupy"):
        raise not_factors(left, right)
    return operator.apply_outer(left, right, out=out, dtype=dtype)
