"""The derivatives of the operations in torch_ops.py, in both modes and to any order.

torch.library.register_autograd has no forward mode. So these sit where a built-in operation has its
own, at the dispatcher's Autograd key, and handle one level of torch.func at a time.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd import forward_ad
from torch.autograd.function import _SingleLevelFunction

from fastjl.adapters.torch_names import name_of, operator_named


class _Call(NamedTuple):
    has_parts: bool
    name: str
    dtype: torch.dtype

    def on(self, tensors: Sequence[Tensor]) -> Any:
        if self.has_parts:
            return torch.ops.fastjl.apply_parts.default(list(tensors), self.name, self.dtype)
        return torch.ops.fastjl.apply.default(*tensors, self.name, self.dtype)


class _Linear(_SingleLevelFunction):
    @staticmethod
    def forward(ctx: Any, call: _Call, *tensors: Tensor) -> Any:
        ctx.call, ctx.operator = call, operator_named(call.name)  # which keeps its tables alive
        ctx.forms = [(tensor.shape, tensor.dtype) for tensor in tensors]
        # Outer levels of torch.func must still record this call.
        with (
            torch.enable_grad(),
            forward_ad._set_fwd_grad_enabled(True),
            torch._C._AutoDispatchBelowAutograd(),
        ):
            return call.on(tensors)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        return ctx.call.on(tangents[1:])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (gradient,), adjoint = gradients, ctx.operator.H
        precision = torch.promote_types(gradient.dtype, torch.float32)
        pulled = _Call(False, name_of(adjoint), precision).on([gradient])
        lengths = [math.prod(shape[1:]) for shape, _ in ctx.forms]
        pieces = pulled.split(lengths, -1) if ctx.call.has_parts else [pulled]
        wanted = zip(pieces, ctx.forms, ctx.needs_input_grad[1:], strict=True)
        return None, *(_shaped(piece, *form) if needed else None for piece, form, needed in wanted)


def _shaped(gradient: Tensor, shape: torch.Size, dtype: torch.dtype) -> Tensor:
    return (gradient if dtype.is_complex else gradient.real).reshape(shape).to(dtype)


def is_differentiated(tensor: Tensor) -> bool:
    if torch.is_grad_enabled() and tensor.requires_grad:
        return True
    return forward_ad._current_level >= 0 and forward_ad.unpack_dual(tensor).tangent is not None


def _recorded(call: _Call, tensors: Sequence[Tensor]) -> Any:
    if not any(map(is_differentiated, tensors)):
        with torch._C._AutoDispatchBelowAutograd():
            return call.on(tensors)
    with enable_single_level_autograd_function():
        return _Linear.apply(call, *tensors)  # type: ignore[attr-defined]


def register_derivatives(library: Any) -> None:
    library.impl("apply", lambda x, *rest: _recorded(_Call(False, *rest), [x]), "Autograd")
    library.impl("apply_parts", lambda xs, *rest: _recorded(_Call(True, *rest), xs), "Autograd")
