"""Applies operators to Dask arrays, lazily. Only an operator's seed and parameters travel."""

import math
import warnings
from functools import reduce
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.delayed import delayed
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import DTypeLike

from fastjl.array_kinds import is_cupy
from fastjl.backends.common.dtypes import Array, DType, wanted_dtype
from fastjl.operators.batching import Axis, axis_to_map, checked_axis, working_dtype
from fastjl.operators.inputs import on_host
from fastjl.operators.operator import Operator
from fastjl.operators.parts import GivenParts, checked_parts, values_of

_CURE = "call compute_chunk_sizes() first"
_LEAST_GROUP, _MOST_GROUP = 8, 32  # times m, in length
_MOST_GROUP_BYTES = 2**28  # unless that is under the least length


def apply(
    operator: Operator, X: da.Array, axis: Axis, out: object, dtype: "DTypeLike | None"
) -> da.Array:
    likely = axis if isinstance(axis, int) else -1 if axis == "matvec" or X.ndim < 2 else -2
    if math.isnan(X.shape[checked_axis(likely, X.shape)]):
        raise ValueError(f"got shape {X.shape}, so the vectors' length is unknown; {_CURE}")
    axis = axis_to_map(operator._map, X.shape, axis)
    _refuse_out(out)
    rounded, result = working_dtype(X.dtype, operator.dtype.kind == "c", wanted_dtype(dtype))
    X = _in_groups(X, axis, operator.shape[0])
    lengths = np.array(X.chunks[-1])
    _warn_if_chunks_are_costly(operator, lengths, axis)
    starts = da.from_array(np.cumsum(lengths) - lengths, chunks=1)
    indices = tuple(range(X.ndim))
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
        meta=_empty_like(X, result, X.ndim + 1),
    )
    meta = _empty_like(X, result, X.ndim)
    sums = da.reduction(partials, _added, _added, -2, dtype=result, concatenate=False, meta=meta)
    return da.moveaxis(sums.astype(rounded), -1, axis)


def _added(terms: Any, axis: object, keepdims: bool) -> Array:
    """Dask's own sum would copy each term twice, and change the order of its axes in memory."""
    total = reduce(np.add, terms) if isinstance(terms, list) else terms
    return total if keepdims else total[..., 0, :]


def _group_edges(X: da.Array, axis: int, m: int) -> list[int]:
    """Each group of chunks gives all m outputs, which for a short one cost more than reading it."""
    line_bytes = X.dtype.itemsize * math.prod(
        max(chunks) for other, chunks in enumerate(X.chunks) if other != axis
    )
    fitting = _MOST_GROUP_BYTES / line_bytes if line_bytes > 0 else 0  # not so if it is unknown
    wanted = min(max(fitting, _LEAST_GROUP * m), _MOST_GROUP * m)
    edges, length = [], math.inf
    for index, chunk in enumerate(X.chunks[axis]):
        if length + chunk > wanted:
            edges.append(index)
            length = 0
        length += chunk
    return [*edges, X.numblocks[axis]]


def _in_groups(X: da.Array, axis: int, m: int) -> da.Array:
    """X with that axis last, but each of its chunks may be a list of X's own, which copies none."""
    edges = _group_edges(X, axis, m)
    if len(edges) > X.numblocks[axis]:
        return X if axis == X.ndim - 1 else da.moveaxis(X, axis, -1)
    groups = [range(*pair) for pair in pairwise(edges)]
    name, others = f"group-{tokenize(X, axis, edges)}", X.chunks[:axis] + X.chunks[axis + 1 :]
    tasks: dict[Any, Any] = {
        (name, *place, number): (
            _with_axis_last,
            [(X.name, *place[:axis], index, *place[axis:]) for index in group],
            axis,
        )
        for place in np.ndindex(*map(len, others))
        for number, group in enumerate(groups)
    }
    lengths = tuple(sum(X.chunks[axis][group.start : group.stop]) for group in groups)
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[X])  # type: ignore[list-item]
    return da.Array(graph, name, (*others, lengths), meta=X._meta)


def _with_axis_last(chunks: list[Array], axis: int) -> list[Array]:
    return [chunk if axis == chunk.ndim - 1 else np.moveaxis(chunk, axis, -1) for chunk in chunks]


def apply_parts(
    operator: Operator, parts: GivenParts, out: object, dtype: "DTypeLike | None"
) -> da.Array:
    """Joining Dask arrays copies nothing."""
    if any(math.isnan(part.size) for part in values_of(parts) if isinstance(part, da.Array)):
        _refuse_out(out)
        return _parts_by_chunks(operator, values_of(parts), dtype)
    arrays = checked_parts(parts, operator.shape[1])
    flat = [part.reshape(len(part), math.prod(part.shape[1:])) for part in arrays]
    return apply(operator, da.concatenate(flat, axis=1), 1, out, dtype)


def _parts_by_chunks(operator: Operator, parts: list[da.Array], dtype: Any) -> da.Array:
    """Where the batch's chunks have unknown sizes, as after a filter, they must be alike."""
    if not all(isinstance(part, da.Array) and part.ndim for part in parts):
        raise TypeError("expected Dask arrays of the shape (batch, ...), like the first part")
    has_known_rows = not any(math.isnan(math.prod(part.shape[1:])) for part in parts)
    if not has_known_rows or len({part.numblocks[0] for part in parts}) > 1:
        raise ValueError(f"the parts' chunks have unknown sizes, and cannot be matched; {_CURE}")
    empty = [np.empty((0, *part.shape[1:]), part.dtype) for part in parts]
    result = operator.apply_parts(empty, dtype=dtype).dtype
    shared = delayed(operator, pure=True, traverse=False)
    labelled: list[Any] = []
    for number, part in enumerate(parts):
        labelled += part, ("batch", *(f"{number}.{axis}" for axis in range(1, part.ndim)))
    return da.blockwise(
        _project_parts,
        ("batch", "result"),
        *(shared, None, result, None, *labelled),
        new_axes={"result": operator.shape[0]},
        concatenate=True,
        align_arrays=False,
        meta=_empty_like(parts[0], result, 2),
    )


def _project_parts(operator: Operator, dtype: DType, *chunks: Array) -> Array:
    if len({chunk.shape[0] for chunk in chunks}) > 1:
        raise ValueError(f"the parts' chunks hold different numbers of points; {_CURE}")
    return operator.apply_parts(chunks, dtype=dtype)


def computed(operator: Operator, X: da.Array, axis: int, dtype: DType) -> Array:
    """For a caller that returns NumPy arrays, and whose user has no say in the chunks."""
    if _times_the_work(operator, np.array(X.chunks[axis])) >= 2:
        X = X.rechunk(dict.fromkeys(range(X.ndim), "auto") | _cheap_chunks(operator, axis))
    return on_host(apply(operator, X, axis, None, dtype).compute())


def _refuse_out(out: object) -> None:
    if out is not None:
        raise TypeError("out= cannot be used with a Dask array, whose result is lazy")


def _empty_like(X: da.Array, dtype: DType, rank: int) -> Array:
    return np.empty_like(X._meta if is_cupy(X._meta) else np.empty(0), dtype, shape=(0,) * rank)


def _columns_at_once(operator: Operator) -> int:
    return min(operator._map.columns_at_once, operator.shape[1])


def _times_the_work(operator: Operator, lengths: Array) -> float:
    costs = np.maximum(lengths[lengths > 0], float(_columns_at_once(operator)))
    return float(costs.sum() / operator.shape[1])


def _cheap_chunks(operator: Operator, axis: int) -> dict[int, int]:
    at_once = _columns_at_once(operator)
    return {axis: -1 if at_once == operator.shape[1] else at_once}


def _warn_if_chunks_are_costly(operator: Operator, lengths: Array, axis: int) -> None:
    if (times := _times_the_work(operator, lengths)) >= 2:
        warnings.warn(
            f"each chunk along axis {axis} costs this operator as much as "
            f"{_columns_at_once(operator)} columns, so these chunks take about {times:.0f} times "
            f"the work. Use X.rechunk({_cheap_chunks(operator, axis)}), or else sketch or one "
            "round of Hadamard sors, whose chunks cost only their own length",
            RuntimeWarning,
            stacklevel=4,
        )


def _project_chunk(given: Any, start: Array, operator: Operator, dtype: DType) -> Array:
    chunks = given if isinstance(given, list) else [given]
    *batch, _ = (first := chunks[0]).shape
    length, shape = sum(chunk.shape[-1] for chunk in chunks), (*batch, 1, operator.shape[0])
    if length == 0:
        return np.zeros_like(first if is_cupy(first) else np.empty(0), dtype, shape=shape)
    part = operator.columns(int(start[0]), int(start[0]) + length)
    if len(chunks) == 1:
        return part.apply(first, dtype=dtype)[..., None, :]
    parts = [chunk.reshape(math.prod(batch), chunk.shape[-1]) for chunk in chunks]
    return part.apply_parts(parts, dtype=dtype).reshape(shape)
