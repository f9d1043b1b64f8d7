"""Registers our operations with torch, which can then trace, batch and differentiate them.

Each takes an operator by its name. Saved programs hold these schemas, so they may not change.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from fastjl.backends.common.dtypes import Array
from fastjl.backends.cuda.fourier.sampled import may_use_cufft
from fastjl.torch import private
from fastjl.torch.calls import memory
from fastjl.torch.calls.derivatives import recording
from fastjl.torch.calls.names import operator_named
from fastjl.torch.calls.runner import RUNNER, summed_in
from fastjl.tracing import constant_when_compiled

_library = torch.library.Library("fastjl", "DEF")
_COMPLIANT = torch.Tag.pt2_compliant_tag
# torch.compile keeps an operation with this tag out of its CUDA graphs. A torch that lacks the tag
# compiles none of ours.
_UNCAPTURED = [torch.Tag.cudagraph_unsafe] if hasattr(torch.Tag, "cudagraph_unsafe") else []


def apply(x: Tensor, name: str, dtype: torch.dtype) -> Tensor:
    """Along the last axis."""
    if x.is_cuda and not _can_be_captured(name):
        return torch.ops.fastjl.apply_uncaptured.default(x, name, dtype)
    return torch.ops.fastjl.apply.default(x, name, dtype)


def apply_parts(parts: list[Tensor], name: str, dtype: torch.dtype) -> Tensor:
    if parts[0].is_cuda and not _can_be_captured(name):
        return torch.ops.fastjl.apply_parts_uncaptured.default(parts, name, dtype)
    return torch.ops.fastjl.apply_parts.default(parts, name, dtype)


@constant_when_compiled
def _can_be_captured(name: str) -> bool:
    steps = operator_named(name)._map.factors()
    return not any(step.calls_library or may_use_cufft(step.table) for step in steps)


def _new_points(x: Tensor, name: str, dtype: torch.dtype) -> Tensor:
    m, n = operator_named(name).shape
    torch._check_value(x.shape[-1] == n, lambda: f"got shape {x.shape}; expected (..., {n})")
    return torch.empty((*x.shape[:-1], m), dtype=dtype, device=x.device)


def _new_batch(parts: Sequence[Tensor], name: str, dtype: torch.dtype) -> Tensor:
    shape = parts[0].shape[0], operator_named(name).shape[0]
    return torch.empty(shape, dtype=dtype, device=parts[0].device)


def _view(x: Tensor, batch_axes: int) -> Array:
    return memory.dense_view(x) if x.layout == torch.strided else memory.sparse_rows(x, batch_axes)


def _apply(x: Tensor, name: str, dtype: torch.dtype, out: Tensor | None = None) -> Tensor:
    operator = operator_named(name)
    if x.layout == torch.strided:
        with torch.no_grad():  # derivatives are recorded above us
            return RUNNER.apply(operator, x.resolve_conj(), -1, out, dtype)
    sums = _new_points(x, name, summed_in(dtype))
    with memory.working_on(x.device):
        target = memory.dense_view(sums).reshape(-1, operator.shape[0])
        operator.apply(_view(x, x.ndim - 1), out=target, dtype=target.dtype)
    return sums.to(dtype) if out is None else out.copy_(sums)


def _apply_into(x: Tensor, name: str, out: Tensor) -> None:
    _apply(x, name, out.dtype, out)


def _apply_parts(parts: list[Tensor], name: str, dtype: torch.dtype) -> Tensor:
    operator = operator_named(name)
    parts = [part.resolve_conj() for part in parts]
    if all(part.layout == torch.strided for part in parts):
        return RUNNER.apply_several(operator, parts, None, dtype)
    sums = _new_batch(parts, name, summed_in(dtype))
    with memory.working_on(sums.device):
        target = memory.dense_view(sums)
        operator.apply_parts([_view(part, 1) for part in parts], out=target, dtype=target.dtype)
    return sums.to(dtype)


def _count_the_write(x: Tensor, name: str, out: Tensor) -> None:
    """Lets autograd notice when a tensor that it has saved is overwritten."""
    with private.below_version_counting():
        torch.ops.fastjl.apply_into(x, name, out)
    torch.autograd.graph.increment_version(out)


def _write_by_copying(x: Tensor, name: str, out: Tensor) -> None:
    """For graphs, which know how to express `copy_` without writing."""
    out.copy_(apply(x, name, out.dtype))


def _batched_apply(_: Any, dims: Any, x: Tensor, *rest: Any) -> tuple[Tensor, int]:
    return apply(x.movedim(dims[0], 0), *rest), 0


def _batched_parts(info: Any, dims: Any, parts: Sequence[Tensor], *rest: Any) -> tuple[Tensor, int]:
    stacked = [
        part.expand(info.batch_size, *part.shape) if dim is None else part.movedim(dim, 0)
        for part, dim in zip(parts, dims[0], strict=True)
    ]
    result = apply_parts([part.flatten(0, 1) for part in stacked], *rest)
    return result.unflatten(0, stacked[0].shape[:2]), 0


def _define(schema: str, kernel: Callable[..., Any], shapes_only: Any, *tags: Any) -> Any:
    name = _library.define(schema, tags=(_COMPLIANT, *tags))
    _library.impl(name, kernel, "CompositeExplicitAutograd")  # for every device and layout
    torch.library.register_fake(f"fastjl::{name}", shapes_only, lib=_library)
    return getattr(torch.ops.fastjl, name).default


for _suffix, _tags in {"": [], "_uncaptured": _UNCAPTURED}.items():
    for _start, _kernel, _shapes_only, _batched in (
        (f"apply{_suffix}(Tensor x", _apply, _new_points, _batched_apply),
        (f"apply_parts{_suffix}(Tensor[] parts", _apply_parts, _new_batch, _batched_parts),
    ):
        _schema = f"{_start}, str operator, ScalarType dtype) -> Tensor"
        _operation = _define(_schema, _kernel, _shapes_only, *_tags)
        _library.impl(_operation, recording(_operation, _kernel is _apply_parts), "Autograd")
        torch.library.register_vmap(_operation, _batched, lib=_library)

_define("apply_into(Tensor x, str operator, Tensor(a!) out) -> ()", _apply_into, lambda *_: None)
_library.impl("apply_into", _count_the_write, "ADInplaceOrView")
_library.impl("apply_into", _write_by_copying, "Functionalize")
