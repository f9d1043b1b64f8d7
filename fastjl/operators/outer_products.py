"""Checks the factors of `apply_outer`, and hands them to a runner."""

import math
from typing import Any

from fastjl.backends.common.dtypes import Array
from fastjl.operators.calls import Runner


def batch_shape(sides: tuple[int, int], left: Any, right: Any) -> tuple[int, ...]:
    """The leading axes of factors of those shapes."""
    left, right = tuple(left), tuple(right)
    fit = min(len(left), len(right)) >= 2 and left[:-1] == right[:-1]
    if not fit or (left[-1], right[-1]) != sides:
        raise ValueError(
            f"got factors of shapes {left} and {right}; expected (..., T, {sides[0]}) and "
            f"(..., T, {sides[1]}), with the same leading axes"
        )
    return left[:-2]


def apply(
    runner: Runner, operator: Any, left: Array, right: Array, out: Array, dtype: Any
) -> Array:
    batch = batch_shape(operator.sides, left.shape, right.shape)
    factors = [
        x if x.ndim == 3 else x.reshape(math.prod(batch), *x.shape[-2:]) for x in (left, right)
    ]
    return runner.apply_several(operator, factors, out, dtype, None, "factors", batch)
