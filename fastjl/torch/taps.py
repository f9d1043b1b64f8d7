"""Catches a layer's input and the gradient of its output, and leaves the results unchanged."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

Receiver = Callable[[Tensor, Tensor], None]  # takes the input and the output's gradient

_ADDITIONS = {torch.add, Tensor.add, Tensor.add_, Tensor.__add__, Tensor.__radd__, Tensor.__iadd__}


class _Saved(torch.autograd.Function):
    """Saves a tensor as a layer does, so that checkpointing drops it and computes it again."""

    @staticmethod
    def forward(ctx: Any, anchor: Tensor, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return torch.empty_like(anchor)


def tap(x: Tensor, output: Tensor, receive: Receiver) -> None:
    saved, shape = [_Saved.apply(torch.empty(0, requires_grad=True), x.detach())], output.shape

    def on_gradient(gradient: Tensor | None) -> None:
        if gradient is None or not saved:
            return
        (x,) = saved[0].grad_fn.saved_tensors
        if not torch._C._autograd._get_current_graph_task_keep_graph():
            saved.clear()  # frees the input now, as the layer itself does
        with torch.no_grad(), torch.autocast(gradient.device.type, enabled=False):
            receive(x, gradient.detach().reshape(shape))

    # If a view is later changed in place, as by ReLU(inplace=True), its own hook is never called.
    base = output._base
    if base is None or base.numel() != output.numel() or base.grad_fn is None:
        base = output
    (base if base.is_contiguous() and output.is_contiguous() else output).register_hook(on_gradient)


class Broadcastable(Tensor):
    """The output of an embedding that all samples may share, as of positions.

    Autograd would add up the samples' gradients of it. So where it is added to a batch, it is
    first expanded to that batch and tapped. For any other use it is a plain tensor.
    """

    _plain: Tensor
    _expanded: Callable[[Tensor], Tensor | None]

    @classmethod
    def of(cls, plain: Tensor, expanded: Callable[[Tensor], Tensor | None]) -> Broadcastable:
        """expanded(other) is what to add to `other` in its place, or None if that is no batch."""
        wrapped = plain.as_subclass(cls)
        wrapped._plain, wrapped._expanded = plain, expanded
        return wrapped

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        if function in _ADDITIONS and len(arguments) == 2:
            first, second = arguments
            arguments = _facing(first, second), _facing(second, first)
        plain = tree_map_only(cls, lambda each: each._plain, (arguments, options or {}))
        result = function(*plain[0], **plain[1])
        if function is not Tensor.to or not isinstance(source := arguments[0], cls):
            return result

        def expanded(other: Tensor) -> Tensor | None:
            found = source._expanded(other)
            return None if found is None else found.to(result)

        return cls.of(result, expanded)


def _facing(term: object, other: object) -> object:
    if not isinstance(term, Broadcastable) or not isinstance(other, Tensor):
        return term
    expanded = term._expanded(other._plain if isinstance(other, Broadcastable) else other)
    return term if expanded is None else expanded
