"""Checks the arguments of `Operator.apply_parts`."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from fastjl.array_kinds import is_sparse
from fastjl.backends.common.dtypes import FLOAT32, Array, DType, is_bfloat16, precision_of
from fastjl.operators.inputs import as_input, family_of

GivenParts: TypeAlias = list[Any] | Mapping[Any, Any]


def as_parts(parts: object) -> GivenParts:
    if type(parts) is list:
        return parts
    if hasattr(parts, "shape") or not isinstance(parts, Iterable):
        raise TypeError(
            f"parts must be a sequence or a dict of arrays, got a {type(parts).__name__}; "
            "one array goes to apply()"
        )
    return parts if isinstance(parts, Mapping) else list(parts)


def values_of(parts: GivenParts) -> list[Any]:
    return parts if isinstance(parts, list) else list(parts.values())


def first_of(parts: GivenParts) -> Any:
    for part in parts if isinstance(parts, list) else parts.values():
        return part
    return None


def checked_parts(parts: GivenParts, n: int) -> list[Array]:
    """The arrays in order, once their shapes are known to join to (batch, n)."""
    named = list(enumerate(parts) if isinstance(parts, list) else parts.items())
    arrays: list[Array] = []
    batch = total = 0
    for name, value in named:
        is_like_the_first = len(arrays) > 0 and type(value) is type(arrays[0])  # as most are
        array = value if is_like_the_first else _checked_array(name, value, named[0][1])
        shape = array.shape
        if not shape:
            raise ValueError(f"part {name!r} is a scalar; expected the shape (batch, ...)")
        batch = batch if arrays else shape[0]
        if shape[0] != batch:
            raise ValueError(
                f"part {name!r} has shape {tuple(shape)}; expected the first part's batch of "
                f"{batch} along its first axis"
            )
        arrays.append(array)
        total += math.prod(shape[1:])
    if total != n:
        raise ValueError(
            f"the {len(arrays)} parts hold {total} numbers per point; expected {n}. "
            "The first axis of each is the batch"
        )
    return arrays


def _checked_array(name: object, value: object, first: object) -> Array:
    kind = type(value).__name__
    if value is None or (isinstance(value, Mapping) and not is_sparse(value)):  # DOK is a dict
        raise TypeError(f"part {name!r} is a {kind}; expected an array")
    if family_of(value) != family_of(first):
        raise TypeError(
            f"part {name!r} is a {kind}, and the first a {type(first).__name__}; "
            "expected one kind of array"
        )
    return as_input(value)


def joined_dtype(parts: Iterable[Any]) -> DType:
    """Of arrays, or of their forms."""
    dtypes = {part.dtype for part in parts}
    for dtype in dtypes:
        precision_of(dtype)  # refuses what holds no numbers
    return np.result_type(*(FLOAT32 if is_bfloat16(dtype) else dtype for dtype in dtypes))
