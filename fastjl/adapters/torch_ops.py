"""Registers our operations with torch, which can then trace, batch and differentiate them.

Each takes an operator by its name. Saved programs hold these schemas, so they may not change.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from fastjl.adapters import torch_memory
from fastjl.adapters.torch_derivatives import register_derivatives
from fastjl.adapters.torch_names import operator_named
from fastjl.backends.dtypes import Array
from fastjl.operators.operator import Operator

_library = torch.library.Library("fastjl", "DEF")
for _schema in (
    "apply(Tensor x, str operator, ScalarType dtype) -> Tensor",  # along the last axis
    "apply_parts(Tensor[] parts, str operator, ScalarType dtype) -> Tensor",
    "apply_into(Tensor x, str operator, Tensor(a!) out) -> ()",
):
    _library.define(_schema, tags=(torch.Tag.pt2_compliant_tag,))

apply = torch.ops.fastjl.apply.default
apply_parts = torch.ops.fastjl.apply_parts.default
apply_into = torch.ops.fastjl.apply_into.default


def _summed_in(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.float32)


def _new_points(x: Tensor, name: str, dtype: torch.dtype) -> Tensor:
    m, n = operator_named(name).shape
    torch._check_value(x.shape[-1] == n, lambda: f"got shape {x.shape}; expected (..., {n})")
    return torch.empty((*x.shape[:-1], m), dtype=dtype, device=x.device)


def _new_batch(parts: Sequence[Tensor], name: str, dtype: torch.dtype) -> Tensor:
    shape = parts[0].shape[0], operator_named(name).shape[0]
    return torch.empty(shape, dtype=dtype, device=parts[0].device)


def _view(x: Tensor, batch_axes: int) -> Array:
    if x.layout == torch.strided:
        return torch_memory.dense_view(x)
    return torch_memory.sparse_rows(x, batch_axes)


def _fill(operator: Operator, x: Tensor, out: Tensor) -> None:
    """`out` has a working precision, and is contiguous if `x` is sparse."""
    with torch_memory.working_on(x.device):
        target = torch_memory.dense_view(out, writable=True)
        if x.layout != torch.strided:
            target = target.reshape(-1, operator.shape[0])
        operator.apply(_view(x, x.ndim - 1), out=target, dtype=target.dtype)


def _apply(x: Tensor, name: str, dtype: torch.dtype) -> Tensor:
    sums = _new_points(x, name, _summed_in(dtype))
    _fill(operator_named(name), x, sums)
    return sums.to(dtype)


def _apply_into(x: Tensor, name: str, out: Tensor) -> None:
    if out.dtype == _summed_in(out.dtype) and x.layout == torch.strided:
        _fill(operator_named(name), x, out)
    else:
        out.copy_(_apply(x, name, _summed_in(out.dtype)))


def _apply_parts(parts: Sequence[Tensor], name: str, dtype: torch.dtype) -> Tensor:
    sums = _new_batch(parts, name, _summed_in(dtype))
    with torch_memory.working_on(sums.device):
        target = torch_memory.dense_view(sums, writable=True)
        arrays = [_view(part, 1) for part in parts]
        operator_named(name).apply_parts(arrays, out=target, dtype=target.dtype)
    return sums.to(dtype)


def _count_the_write(x: Tensor, name: str, out: Tensor) -> None:
    """Lets autograd notice when a tensor that it has saved is overwritten."""
    with torch._C._AutoDispatchBelowADInplaceOrView():
        apply_into(x, name, out)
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


def _register(name: str, kernel: Callable[..., Any], shapes_only: Callable[..., Any]) -> None:
    _library.impl(name, kernel, "CompositeExplicitAutograd")  # for every device and layout
    torch.library.register_fake(f"fastjl::{name}", shapes_only, lib=_library)


_register("apply", _apply, _new_points)
_register("apply_parts", _apply_parts, _new_batch)
_register("apply_into", _apply_into, lambda *_: None)
_library.impl("apply_into", _count_the_write, "ADInplaceOrView")
_library.impl("apply_into", _write_by_copying, "Functionalize")
torch.library.register_vmap(apply, _batched_apply, lib=_library)
torch.library.register_vmap(apply_parts, _batched_parts, lib=_library)
register_derivatives(_library)
