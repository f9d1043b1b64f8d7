"""Catches the user's backward passes, which is the only way to learn their roots."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from fastjl.torch.private import tree_leaves

_SEEDS = {
    Tensor.backward: "gradient",
    torch.autograd.backward: "grad_tensors",
    torch.autograd.grad: "grad_outputs",
}


class BackwardCall(NamedTuple):
    roots: Sequence[Tensor]
    seeds: Sequence[Tensor | None]
    inputs: Sequence[object]  # the only tensors that get a gradient, if there are any
    creates_graph: bool
    retains_graph: bool
    run: Callable[[], Any]  # just as it was made


class BackwardCalls(TorchFunctionMode):
    def __init__(self, handle: Callable[[BackwardCall], Any]) -> None:
        super().__init__()
        self._handle = handle
        self._retaining: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()

    def __torch_function__(
        self, function: Any, types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        options = options or {}
        if function is Tensor.retain_grad:
            self._retaining[id(arguments[0])] = arguments[0]
        if function not in _SEEDS:
            return function(*arguments, **options)
        roots, run = tree_leaves(arguments[0]), partial(function, *arguments, **options)
        if not all(isinstance(root, Tensor) and root.requires_grad for root in roots):
            return run()
        seeds = options.get(_SEEDS[function])
        inputs = arguments[1] if function is torch.autograd.grad else options.get("inputs")
        creates, retains = bool(options.get("create_graph")), options.get("retain_graph")
        return self._handle(
            BackwardCall(
                roots,
                [None] * len(roots) if seeds is None else tree_leaves(seeds),
                [] if inputs is None else tree_leaves(inputs),
                creates,
                creates if retains is None else retains,
                run,
            )
        )

    @contextmanager
    def keeping_retained_gradients(self) -> Iterator[Callable[[], None]]:
        """Each pass adds to the `grad` that `retain_grad()` asks for, so ours are taken back.

        It gives a function to call after a pass that counts.
        """
        tensors = [x for x in self._retaining.values() if not x.is_leaf]
        kept: list[Tensor | None] = []

        def keep() -> None:
            kept[:] = [None if x.grad is None else x.grad.clone() for x in tensors]

        keep()
        try:
            yield keep
        finally:
            for x, gradient in zip(tensors, kept, strict=True):
                x.grad = gradient
