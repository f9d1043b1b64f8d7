"""The derivatives of a call on tensors, in both modes and to any order.

torch.library.register_autograd has no forward mode. So these sit where a built-in operation has its
own, at the dispatcher's Autograd key, and handle one level of torch.func at a time.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from fastjl.operators.batching import axis_to_map
from fastjl.torch import private
from fastjl.torch.calls.checks import is_differentiated
from fastjl.torch.calls.names import operator_named
from fastjl.torch.calls.runner import RUNNER, summed_in


class _Linear(private.SingleLevelFunction):
    """`forward` leaves the operator, the mapped axis or None for parts, and the inputs' forms."""

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (gradient,), has_parts = gradients, ctx.axis is None
        axis = -1 if has_parts else axis_to_map(ctx.operator._map, tuple(ctx.forms[0][0]), ctx.axis)
        pulled = ctx.operator.H.apply(gradient, axis, dtype=summed_in(gradient.dtype))
        lengths = [math.prod(shape[1:]) for shape, _ in ctx.forms]
        pieces = pulled.split(lengths, -1) if has_parts else [pulled]
        wanted = zip(pieces, ctx.forms, ctx.needs_input_grad[1:], strict=True)
        return None, *(_shaped(piece, *form) if needed else None for piece, form, needed in wanted)


def _shaped(gradient: Tensor, shape: torch.Size, dtype: torch.dtype) -> Tensor:
    return (gradient if dtype.is_complex else gradient.real).reshape(shape).to(dtype)


class DirectCall(_Linear):
    """For a call that does not pass through the dispatcher."""

    @staticmethod
    def forward(ctx: Any, arguments: Any, *tensors: Tensor) -> Any:
        ctx.operator, ctx.axis, dtype, parts = arguments
        ctx.forms = [(tensor.shape, tensor.dtype) for tensor in tensors]
        if parts is None:
            return RUNNER.apply(ctx.operator, tensors[0], ctx.axis, None, dtype)
        return RUNNER.apply_several(ctx.operator, parts, None, dtype)


class _Operation(_Linear):
    @staticmethod
    def forward(ctx: Any, operation: Any, *tensors: Tensor) -> Any:
        ctx.run, name, ctx.axis = operation
        ctx.operator = operator_named(name)  # which keeps its tables alive
        ctx.forms = [(tensor.shape, tensor.dtype) for tensor in tensors]
        # Outer levels of torch.func must still record this call.
        with (
            torch.enable_grad(),
            private.set_forward_mode(True),
            private.below_autograd(),
        ):
            return ctx.run(tensors)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        return ctx.run(tangents[1:])


def recording(operation: Callable[..., Tensor], has_parts: bool) -> Callable[..., Tensor]:
    """The operation's kernel for the Autograd key."""

    def kernel(given: Any, name: str, dtype: torch.dtype) -> Tensor:
        def run(tensors: Sequence[Tensor]) -> Tensor:
            return operation(list(tensors) if has_parts else tensors[0], name, dtype)

        tensors = given if has_parts else [given]
        if not any(map(is_differentiated, tensors)):
            with private.below_autograd():
                return run(tensors)
        with private.enable_single_level_autograd_function():
            recorded = run, name, None if has_parts else -1
            return _Operation.apply(recorded, *tensors)  # type: ignore[attr-defined]

    return kernel
