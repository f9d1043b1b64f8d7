"""Applies operators to HDF5 and Zarr arrays, a block at a time. The result is a NumPy array."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl.backends import cpu
from fastjl.backends.dtypes import DType, wanted_dtype
from fastjl.operators.batching import axis_to_map, check_out, result_shape, working_dtype
from fastjl.operators.operator import Operator
from fastjl.operators.parts import GivenParts, checked_parts

_BLOCK_BYTES = 2**26


def apply(operator: Operator, X: Any, axis: int | None, out: Any, dtype: Any) -> NDArray[Any]:
    axis = axis_to_map(operator._map, tuple(X.shape), axis)
    rounded, working = working_dtype(X.dtype, operator._map.is_complex, wanted_dtype(dtype), out)
    shape = result_shape(operator._map, X.shape, axis)
    if out is not None:
        check_out(cpu.backend(), out, shape, rounded)
    sums = np.zeros(shape, working)
    block = _block_shape(X, whole_axis=None if operator._map.has_cheap_columns else axis)
    ranges = [list(_slices(length, step)) for length, step in zip(X.shape, block, strict=True)]
    with np.errstate(all="ignore"):
        for columns in ranges[axis]:  # outermost, so that each range builds its tables once
            part = operator.columns(columns.start, columns.stop)
            for index in itertools.product(*ranges[:axis], [columns], *ranges[axis + 1 :]):
                place = (*index[:axis], slice(None), *index[axis + 1 :])
                sums[place] += part.apply(np.asarray(X[index]), axis, dtype=working)
        return _delivered(sums, rounded, out)


def apply_parts(operator: Operator, given: GivenParts, out: Any, dtype: Any) -> NDArray[Any]:
    parts = checked_parts(given, operator.shape[1])
    batch, m = parts[0].shape[0], operator.shape[0]
    none_of_them = operator.apply_parts([part[:0] for part in parts], dtype=dtype)
    rounded, working = working_dtype(none_of_them.dtype, False, wanted_dtype(dtype), out)
    if out is not None:
        check_out(cpu.backend(), out, (batch, m), rounded)
    sums = np.empty((batch, m), working)
    row_bytes = sum(math.prod(part.shape[1:]) * part.dtype.itemsize for part in parts)
    for rows in _slices(batch, max(1, _BLOCK_BYTES // row_bytes)):
        sums[rows] = operator.apply_parts([part[rows] for part in parts], dtype=working)
    with np.errstate(all="ignore"):
        return _delivered(sums, rounded, out)


def _delivered(sums: NDArray[Any], dtype: DType, out: Any) -> NDArray[Any]:
    if out is None:
        return sums.astype(dtype, copy=False)
    out[...] = sums
    return out


def _slices(length: int, step: int) -> Iterator[slice]:
    return (slice(first, min(length, first + step)) for first in range(0, length, step))


def _block_shape(X: Any, whole_axis: int | None) -> list[int]:
    """Whole chunks of the file where they fit, grown from the last axis, as it is stored."""
    lengths, room = [max(1, length) for length in X.shape], _BLOCK_BYTES // X.dtype.itemsize
    block = list(map(min, X.chunks or [1] * len(lengths), lengths))
    free = [axis for axis in range(len(lengths)) if axis != whole_axis]
    if whole_axis is not None:
        block[whole_axis] = lengths[whole_axis]
        for axis in free:  # a chunk is then read several times, to stay within the room
            block[axis] = max(1, min(block[axis], room * block[axis] // math.prod(block)))
    for axis in reversed(free):
        block[axis] = min(lengths[axis], block[axis] * max(1, room // math.prod(block)))
    return block
