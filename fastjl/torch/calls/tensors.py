"""Takes PyTorch tensors, and lets torch see each call that it has any use for.

Such a call goes to an operation of operations.py, and from there to the runner. The others go there
directly, since torch's dispatcher would take several times as long as the call itself.
"""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from fastjl.backends.common.dtypes import Array
from fastjl.operators import outer_products
from fastjl.operators.batching import Axis
from fastjl.operators.operator import Operator
from fastjl.operators.parts import GivenParts, values_of
from fastjl.torch.calls import checks, operations, outer
from fastjl.torch.calls.derivatives import DirectCall
from fastjl.torch.calls.memory import address_to_read, host_array, sparse_rows
from fastjl.torch.calls.names import name_of
from fastjl.torch.calls.runner import RUNNER, summed_in
from fastjl.torch.private import is_watched

_PLAIN_TYPES = frozenset({Tensor, torch.nn.Parameter})
_requires_grad = attrgetter("requires_grad")


def apply(operator: Operator, X: Tensor, axis: Axis, out: Any, dtype: Any) -> Tensor:
    if is_dynamo_compiling() or is_watched() or not _is_plain(X):
        return _through_torch(operator, X, axis, out, dtype)
    records = X.requires_grad and torch.is_grad_enabled()
    if out is not None and (records or not _claim(out)):
        return _through_torch(operator, X, axis, out, dtype)
    if records:
        return DirectCall.apply((operator, axis, dtype, None), X)  # type: ignore[attr-defined]
    return RUNNER.apply(operator, X, axis, out, dtype)


def apply_parts(operator: Operator, parts: GivenParts, out: Any, dtype: Any) -> Tensor:
    tensors = values_of(parts)
    if is_dynamo_compiling() or is_watched() or not (addresses := _plain_addresses(tensors)):
        return _parts_through_torch(operator, parts, out, dtype)
    records = torch.is_grad_enabled() and any(map(_requires_grad, tensors))
    if out is not None and (records or not _claim(out)):
        return _parts_through_torch(operator, parts, out, dtype)
    if records:
        return DirectCall.apply((operator, None, dtype, parts), *tensors)  # type: ignore[attr-defined]
    return RUNNER.apply_several(operator, parts, out, dtype, addresses)


def apply_outer(operator: Any, left: Tensor, right: Any, out: Any, dtype: Any) -> Tensor:
    is_plain = not (is_dynamo_compiling() or is_watched()) and _plain_addresses([left, right])
    records = is_plain and torch.is_grad_enabled() and (left.requires_grad or right.requires_grad)
    if is_plain and not records and (out is None or _claim(out)):
        return outer_products.apply(RUNNER, operator, left, right, out, dtype)
    dtype = outer.checked_type(operator, left, right, out, dtype)
    sums = _outer_through_torch(operator, left, right, summed_in(dtype))
    return sums.to(dtype) if out is None else out.copy_(sums)


def _is_plain(x: Tensor) -> bool:
    """Whether the tensor's values are simply in memory."""
    try:
        is_lazy = type(x) not in _PLAIN_TYPES or x.is_neg() or x.is_conj() or x.is_nested
        return not is_lazy and address_to_read(x) != 0
    except RuntimeError:  # it is sparse, or wraps another tensor
        return False


def _plain_addresses(tensors: list[Tensor]) -> list[int] | None:
    """If all are plain. Hundreds of calls of `_is_plain` would take too long."""
    if not _PLAIN_TYPES.issuperset(map(type, tensors)):
        return None
    if any(map(Tensor.is_neg, tensors)) or any(map(Tensor.is_conj, tensors)):
        return None
    try:
        return addresses if all(addresses := [*map(address_to_read, tensors)]) else None
    except RuntimeError:
        return None


def _claim(out: Any) -> bool:
    """Whether we may write it directly. If so, autograd learns that it changes."""
    if is_ours := _is_plain(out) and not out.requires_grad:
        torch.autograd.graph.increment_version(out)
    return is_ours


def _compiled_where_possible(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Before 2.8, torch.compile cannot follow this code, and has to break its graph."""
    return function if torch.__version__ >= "2.8" else torch.compiler.disable(function)


@_compiled_where_possible
def _through_torch(operator: Operator, X: Tensor, axis: Axis, out: Any, dtype: Any) -> Tensor:
    if X.is_nested:
        return _nested(operator, X, axis, out, dtype)
    axis, dtype = checks.for_tensor(operator._map, X, axis, out, dtype)
    is_last = axis == X.ndim - 1
    points = X if is_last else _transposable(X).transpose(axis, -1)
    if out is None:
        result = operations.apply(points, name_of(operator), dtype)
        return result if is_last else result.transpose(axis, -1)
    torch.ops.fastjl.apply_into(points, name_of(operator), out.transpose(axis, -1))
    return out


def _nested(operator: Operator, X: Any, axis: Axis, out: Any, dtype: Any) -> Tensor:
    """As for `torch.nn.Linear`, the vectors lie along the last axis, and all have one length."""
    is_jagged = X.layout == torch.jagged
    is_last = axis in ("matvec", -1, X.ndim - 1) and not (is_jagged and X._ragged_idx == X.ndim - 1)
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
    tensors, dtype = checks.for_parts(operator._map, parts, out, dtype)
    result = operations.apply_parts(tensors, name_of(operator), dtype)
    return result if out is None else out.copy_(result)


_outer_through_torch = _compiled_where_possible(outer.differentiably)


def on_host(x: Tensor) -> Array:
    """A NumPy array or SciPy sparse matrix with its values."""
    x = x.detach().cpu().resolve_conj().resolve_neg()
    x = x.float() if x.dtype == torch.bfloat16 else x
    return host_array(x) if x.layout == torch.strided else sparse_rows(x, x.ndim - 1)


def _transposable(X: Tensor) -> Tensor:
    """Sparse tensors cannot exchange every pair of axes."""
    if X.layout == torch.strided or (X.ndim == 2 and not X.dense_dim()):
        return X
    entries = X.to_sparse_coo()
    if entries.dense_dim():
        raise ValueError("a sparse tensor with dense axes can be embedded along its last axis only")
    return entries
