"""Takes PyTorch tensors, and lets torch see each call that it has any use for.

Such a call goes to an operation of torch_ops.py, and from there to a prepared call. The others go
there directly, since torch's dispatcher would take several times as long as the call itself.
"""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch._C import (
    _are_functorch_transforms_active,
    _is_torch_function_mode_enabled,
    _is_tracing,
    _len_torch_dispatch_stack,
)
from torch._C._autograd import _profiler_enabled
from torch.autograd import forward_ad
from torch.compiler import is_dynamo_compiling

from fastjl.adapters import torch_calls, torch_checks, torch_ops, torch_outer
from fastjl.adapters.torch_derivatives import DirectCall
from fastjl.adapters.torch_memory import address_to_read, dense_view, sparse_rows
from fastjl.adapters.torch_names import name_of, operator_named
from fastjl.backends.common.dtypes import Array
from fastjl.operators.operator import Operator
from fastjl.operators.parts import GivenParts, values_of

_PLAIN_TYPES = frozenset({Tensor, torch.nn.Parameter})
_requires_grad = attrgetter("requires_grad")


def apply(operator: Operator, X: Tensor, axis: int | None, out: Any, dtype: Any) -> Tensor:
    if is_dynamo_compiling() or _is_watched() or not (address := _plain_address(X)):
        return _through_torch(operator, X, axis, out, dtype)
    records = X.requires_grad and torch.is_grad_enabled()
    if out is not None and (records or not _is_plain_target(out)):
        return _through_torch(operator, X, axis, out, dtype)
    call = torch_calls.for_tensor(operator._map, X, address, axis, out, dtype)
    if records:
        return DirectCall.apply((operator, call, address), X)  # type: ignore[attr-defined]
    if out is not None:
        torch.autograd.graph.increment_version(out)
    return call.run(operator._map, X, address, out)


def apply_parts(operator: Operator, parts: GivenParts, out: Any, dtype: Any) -> Tensor:
    tensors = values_of(parts)
    if is_dynamo_compiling() or _is_watched() or not (addresses := _plain_addresses(tensors)):
        return _parts_through_torch(operator, parts, out, dtype)
    records = torch.is_grad_enabled() and any(map(_requires_grad, tensors))
    if out is not None and (records or not _is_plain_target(out)):
        return _parts_through_torch(operator, parts, out, dtype)
    call = torch_calls.for_parts(operator._map, parts, tensors, addresses, out, dtype)
    if records:
        return DirectCall.apply((operator, call, addresses), *tensors)  # type: ignore[attr-defined]
    if out is not None:
        torch.autograd.graph.increment_version(out)
    return call.run(operator._map, tensors, addresses, out)


def apply_outer(operator: Any, left: Tensor, right: Any, out: Any, dtype: Any) -> Tensor:
    dtype = torch_outer.checked_type(operator, left, right, out, dtype)
    if (
        is_dynamo_compiling()
        or _is_watched()
        or not _plain_addresses([left, right])
        or torch_checks.is_differentiated(left)
        or torch_checks.is_differentiated(right)
    ):
        sums = _outer_through_torch(operator, left, right, torch_calls.summed_in(dtype))
    else:
        sums = torch_outer.directly(operator, left, right, torch_calls.summed_in(dtype))
    return sums.to(dtype) if out is None else out.copy_(sums)


def _is_watched() -> bool:
    """Whether a transform, a mode, a tracer or the profiler is looking at operations."""
    return bool(
        _are_functorch_transforms_active()
        or _len_torch_dispatch_stack()
        or _is_torch_function_mode_enabled()
        or _is_tracing()
        or _profiler_enabled()
        or forward_ad._current_level >= 0
    )


def _plain_address(x: Tensor) -> int:
    """0 unless the tensor's values are simply in memory there."""
    try:
        return (
            address_to_read(x) if type(x) in _PLAIN_TYPES and not (x.is_neg() or x.is_nested) else 0
        )
    except RuntimeError:  # it is sparse, or wraps another tensor
        return 0


def _plain_addresses(tensors: list[Tensor]) -> list[int]:
    """Each `_plain_address`, or none at all. Hundreds of calls of that would take too long."""
    if not _PLAIN_TYPES.issuperset(map(type, tensors)) or any(map(Tensor.is_neg, tensors)):
        return []
    try:
        addresses = list(map(address_to_read, tensors))
    except RuntimeError:
        return []
    return addresses if all(addresses) else []


def _is_plain_target(out: Any) -> bool:
    return bool(_plain_address(out)) and not (out.requires_grad or out.is_conj())


def _compiled_where_possible(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Before 2.8, torch.compile cannot follow this code, and has to break its graph."""
    return function if torch.__version__ >= "2.8" else torch.compiler.disable(function)


@_compiled_where_possible
def _through_torch(operator: Operator, X: Tensor, axis: int | None, out: Any, dtype: Any) -> Tensor:
    if X.is_nested:
        return _nested(operator, X, axis, out, dtype)
    axis, dtype = torch_checks.for_tensor(operator._map, X, axis, out, dtype)
    is_last = axis == X.ndim - 1
    points = X if is_last else _transposable(X).transpose(axis, -1)
    if out is None:
        result = torch_ops.apply(points, name_of(operator), dtype)
        return result if is_last else result.transpose(axis, -1)
    torch.ops.fastjl.apply_into(points, name_of(operator), out.transpose(axis, -1))
    return out


def _nested(operator: Operator, X: Any, axis: int | None, out: Any, dtype: Any) -> Tensor:
    """As for `torch.nn.Linear`, the vectors lie along the last axis, and all have one length."""
    is_jagged = X.layout == torch.jagged
    is_last = axis in (None, -1, X.ndim - 1) and not (is_jagged and X._ragged_idx == X.ndim - 1)
    if out is not None or not is_last:
        raise ValueError(
            "a nested tensor is embedded without out=, along a last axis of one length"
        )
    if not is_jagged:
        return torch.nested.as_nested_tensor([operator.apply(x, dtype=dtype) for x in X.unbind()])
    values = operator.apply(X.values(), dtype=dtype)
    # Attention needs these lengths, and works them out again if they are missing, as on torch 2.5.
    known = {name: getattr(X, f"_maybe_{name}", None) for name in ("min_seqlen", "max_seqlen")}
    return torch.nested.nested_tensor_from_jagged(
        values, X.offsets(), X.lengths(), X._ragged_idx, **known
    )


@_compiled_where_possible
def _parts_through_torch(operator: Operator, parts: GivenParts, out: Any, dtype: Any) -> Tensor:
    tensors, dtype = torch_checks.for_parts(operator._map, parts, out, dtype)
    result = torch_ops.apply_parts(tensors, name_of(operator), dtype)
    return result if out is None else out.copy_(result)


_outer_through_torch = _compiled_where_possible(torch_outer.differentiably)


def on_host(x: Tensor) -> Array:
    """A NumPy array or SciPy sparse matrix with its values."""
    x = x.detach().cpu().resolve_conj().resolve_neg()
    x = x.float() if x.dtype == torch.bfloat16 else x
    return dense_view(x) if x.layout == torch.strided else sparse_rows(x, x.ndim - 1)


def node_for(operator: Operator, tracer: Any) -> Any:
    return tracer.create_node("call_function", operator_named, (name_of(operator),), {})


def _transposable(X: Tensor) -> Tensor:
    """Sparse tensors cannot exchange every pair of axes."""
    if X.layout == torch.strided or (X.ndim == 2 and not X.dense_dim()):
        return X
    entries = X.to_sparse_coo()
    if entries.dense_dim():
        raise ValueError("a sparse tensor with dense axes can be embedded along its last axis only")
    return entries
