"""Takes DTensors, as FSDP2 and tensor parallelism give them. Each rank embeds only its own shard.

Shards of the batch stay where they are. Shards of a vector meet their own columns of the operator,
and the ranks then add up m numbers for each point.
"""

import math
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor, Partial, Replicate, Shard
from torch.distributed.tensor._utils import compute_local_shape_and_global_offset

from fastjl.maps.algebra import columns_of
from fastjl.operators.batching import Axis
from fastjl.operators.calls import remember
from fastjl.operators.operator import Operator
from fastjl.operators.parts import GivenParts
from fastjl.operators.recipes import Recipe
from fastjl.torch.calls import checks
from fastjl.torch.calls.runner import summed_in


def apply(operator: Operator, X: DTensor, axis: Axis, out: Any, dtype: Any) -> Tensor:
    _refuse(out)
    axis, dtype = checks.for_tensor(operator._map, X, axis, None, dtype)
    points = X if axis == X.ndim - 1 else X.transpose(axis, -1)
    result = _embedded(operator, [points], X.ndim - 1, dtype)
    return result if axis == X.ndim - 1 else result.transpose(axis, -1)


def apply_parts(operator: Operator, parts: GivenParts, out: Any, dtype: Any) -> Tensor:
    _refuse(out)
    tensors, dtype = checks.for_parts(operator._map, parts, None, dtype)
    return _embedded(operator, tensors, 1, dtype)


def _refuse(out: object) -> None:
    if out is not None:
        raise TypeError("out= cannot be used with DTensors")


def _embedded(operator: Operator, parts: list[Any], batch_axes: int, dtype: torch.dtype) -> Tensor:
    mesh, working = parts[0].device_mesh, summed_in(dtype)
    if any(part.device_mesh != mesh for part in parts):
        raise ValueError("the parts are on different device meshes; expected all on one")
    if not torch.compiler.is_compiling():
        _require_equal_seeds(mesh, operator._recipe.seeds())
    by_mesh_axis = zip(*(part.placements for part in parts), strict=True)
    placements = [_result_placement(each, batch_axes) for each in by_mesh_axis]
    pieces, ranges, first = [], [], 0
    for part in parts:
        piece, columns = _own_columns(part, batch_axes, placements)
        pieces.append(piece)
        ranges.append(range(first + columns.start, first + columns.stop))
        first += math.prod(part.shape[batch_axes:])

    sums = _local_sums(operator, pieces, tuple(ranges), working)
    shape = torch.Size((*parts[0].shape[:batch_axes], operator.shape[0]))
    strides = torch.empty(shape, device="meta").stride()
    result = DTensor.from_local(sums, mesh, placements, shape=shape, stride=strides)
    reduced = [Replicate() if each.is_partial() else each for each in placements]
    return result.redistribute(mesh, reduced).to(dtype)


@cache  # so the ranks exchange them only in an operator's first call
def _require_equal_seeds(mesh: Any, seeds: tuple[int, ...]) -> None:
    found = {seeds}
    for axis in range(mesh.ndim):
        gathered: list[Any] = [None] * mesh.size(axis)
        torch.distributed.all_gather_object(gathered, found, mesh.get_group(axis))
        found = set().union(*gathered)
    if len(found) > 1:
        raise ValueError(
            "the operator has another seed on each rank, and so another matrix; expected the same "
            "seed= on all, such as seed=0"
        )


def _result_placement(placements: tuple[Any, ...], batch_axes: int) -> Any:
    """Along one axis of the mesh, before the ranks add up."""
    for each in placements:
        is_a_sum = type(each) is Partial and each.reduce_op in ("sum", "avg")
        if not (type(each) in (Shard, Replicate) or is_a_sum):
            raise TypeError(
                f"got a DTensor placed as {each!r}; redistribute it to Shard or Replicate"
            )
    of_batch = [each for each in placements if each.is_shard() and each.dim < batch_axes]
    if of_batch and set(placements) != {of_batch[0]}:
        raise ValueError(
            "some parts are sharded along the batch and others not; expected all alike"
        )
    if of_batch:
        return of_batch[0]
    return Replicate() if all(each.is_replicate() for each in placements) else Partial()


def _own_columns(part: Any, batch_axes: int, results: list[Any]) -> tuple[Tensor, range]:
    """This rank's term of the part, with its vector axes flattened, and the columns it fills."""
    mesh, pairs = part.device_mesh, list(zip(part.placements, results, strict=True))
    # A replica in a sum counts for its share, and the shares of its gradient add up again.
    is_shared = [own.is_replicate() and result.is_partial() for own, result in pairs]
    gradients = [
        Partial() if shared else Replicate() if own.is_partial() else own
        for (own, _), shared in zip(pairs, is_shared, strict=True)
    ]
    local = part.to_local(grad_placements=gradients)
    copies = math.prod(
        mesh.size(axis)
        for axis, (own, _) in enumerate(pairs)
        if is_shared[axis] or getattr(own, "reduce_op", None) == "avg"
    )
    local = local if copies == 1 else local.to(summed_in(local.dtype)) / copies
    if part.ndim == batch_axes:
        return local[..., None], range(1)
    _, offsets = compute_local_shape_and_global_offset(part.shape, mesh, part.placements)
    # A shard of a later axis is scattered over the flattened part. Zeros fill its gaps.
    gaps = [
        gap
        for axis in range(part.ndim - 1, batch_axes, -1)
        for gap in (offsets[axis], part.shape[axis] - offsets[axis] - local.shape[axis])
    ]
    local = torch.nn.functional.pad(local, gaps) if any(gaps) else local
    start = offsets[batch_axes] * math.prod(part.shape[batch_axes + 1 :])
    flat = local.flatten(batch_axes)
    return flat, range(start, start + flat.shape[-1])


def _local_sums(
    operator: Operator, pieces: list[Tensor], ranges: tuple[range, ...], dtype: torch.dtype
) -> Tensor:
    if sum(map(len, ranges)) == operator.shape[1]:  # this rank has whole vectors
        is_one = len(pieces) == 1
        return (
            operator.apply(pieces[0], dtype=dtype)
            if is_one
            else operator.apply_parts(pieces, dtype=dtype)
        )
    sums = pieces[0].new_zeros((*pieces[0].shape[:-1], operator.shape[0]), dtype=dtype)
    for own, piece in zip(_column_operators(operator, ranges), pieces, strict=True):
        # An empty shard joins in too, or its rank would miss a collective of the backward pass.
        sums = sums + (own.apply(piece, dtype=dtype) if own else piece.sum(dtype=dtype))
    return sums


def _column_operators(operator: Operator, ranges: tuple[range, ...]) -> list[Any]:
    """None for an empty range. They are cached with the operator's calls, to keep their tables."""
    linear, key = operator._map, ("shards", ranges)
    if found := operator._calls.get(key):
        return found
    maps = (columns_of(linear, each.start, each.stop) if each else None for each in ranges)
    return remember(
        operator._calls, key, [each and Operator(Recipe("shard", {}), each) for each in maps]
    )
