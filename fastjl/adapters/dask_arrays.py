"""Applies operators to Dask arrays, lazily. Only an operator's seed and parameters travel."""

import math
import warnings

import dask.array as da
import numpy as np
from dask.delayed import delayed
from numpy.typing import DTypeLike

from fastjl.backends import is_cupy
from fastjl.backends.dtypes import Array, DType, wanted_dtype
from fastjl.operators.batching import axis_to_map, working_dtype
from fastjl.operators.operator import Operator
from fastjl.operators.parts import GivenParts, checked_parts


def apply(
    operator: Operator, X: da.Array, axis: int | None, out: object, dtype: "DTypeLike | None"
) -> da.Array:
    axis = axis_to_map(operator._map, X.shape, axis)
    if out is not None:
        raise TypeError("out= cannot be used with a Dask array, whose result is lazy")
    rounded, result = working_dtype(X.dtype, operator.dtype.kind == "c", wanted_dtype(dtype))
    X = X if axis == X.ndim - 1 else da.moveaxis(X, axis, -1)
    lengths = np.array(X.chunks[-1])
    _warn_if_chunks_are_costly(operator, lengths, axis)
    starts = da.from_array(np.cumsum(lengths) - lengths, chunks=1)
    indices = tuple(range(X.ndim))
    meta = X._meta if is_cupy(X._meta) else np.empty(0)
    # As a task of its own, the operator is unpickled once per worker and keeps its tables.
    shared = delayed(operator, pure=True, traverse=False)
    partials = da.blockwise(
        _project_chunk,
        (*indices, X.ndim),
        *(X, indices, starts, indices[-1:], shared, None, result, None),
        new_axes={X.ndim: operator.shape[0]},
        adjust_chunks={indices[-1]: 1},
        align_arrays=False,
        dtype=result,
        meta=np.empty_like(meta, result, shape=(0,) * (X.ndim + 1)),
    )
    sums = partials.sum(axis=-2) if len(lengths) > 1 else partials[..., 0, :]
    return da.moveaxis(sums.astype(rounded), -1, axis)


def apply_parts(
    operator: Operator, parts: GivenParts, out: object, dtype: "DTypeLike | None"
) -> da.Array:
    """Joining Dask arrays copies nothing."""
    arrays = checked_parts(parts, operator.shape[1])
    flat = [part.reshape(len(part), math.prod(part.shape[1:])) for part in arrays]
    return apply(operator, da.concatenate(flat, axis=1), 1, out, dtype)


def _warn_if_chunks_are_costly(operator: Operator, lengths: Array, axis: int) -> None:
    n = operator.shape[1]
    at_once = min(operator._map.columns_at_once, n)
    times = np.maximum(lengths[lengths > 0], float(at_once)).sum() / n
    if times >= 2:
        cure = {axis: -1 if at_once == n else at_once}
        warnings.warn(
            f"each chunk along axis {axis} costs this operator as much as {at_once} columns, so "
            f"these chunks take about {times:.0f} times the work. Use X.rechunk({cure}), or else "
            "sketch or one round of Hadamard sors, whose chunks cost only their own length",
            RuntimeWarning,
            stacklevel=4,
        )


def _project_chunk(chunk: Array, start: Array, operator: Operator, dtype: DType) -> Array:
    length = chunk.shape[-1]
    if length == 0:
        like = chunk if is_cupy(chunk) else np.empty(0)
        return np.zeros_like(like, dtype, shape=(*chunk.shape[:-1], 1, operator.shape[0]))
    part = operator.columns(int(start[0]), int(start[0]) + length)
    return part.apply(chunk, dtype=dtype)[..., None, :]
