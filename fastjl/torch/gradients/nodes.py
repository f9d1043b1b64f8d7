"""Reads the nodes of autograd's graph, which takes private names of torch."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple, NoReturn, TypeAlias

import torch
from torch import Tensor

from fastjl.torch.gradients import checkpoints

Node: TypeAlias = Any
Slot: TypeAlias = tuple[Node, int]  # a node, and one of the inputs of its forward operation
Gradients: TypeAlias = "tuple[Tensor | None, ...]"  # one for each output of that operation


class Form(NamedTuple):
    shape: tuple[int, ...]
    dtype: torch.dtype


def forms_of(node: Node) -> list[Form]:
    """Those of the operation's outputs. A nested tensor has no plain shape, and gets none."""
    return [
        Form(() if each.is_nested_tensor else tuple(each.shape), each.dtype)
        for each in node._input_metadata
    ]


def kind_of(node: Node) -> str:
    """Such as "Addmm"."""
    return node.name().removesuffix("Backward0")


def setting(node: Node, name: str, default: Any = None) -> Any:
    """An argument of the operation that is no tensor."""
    return getattr(node, f"_saved_{name}", default)


def saved(node: Node, name: str) -> Tensor:
    """A tensor that the node has saved."""
    with checkpoints.peeking():
        return setting(node, name).detach().to_dense()


def free(nodes: Iterable[Node]) -> None:
    """Drop their saved tensors, as a backward pass does. Running one would fire users' hooks."""
    for node in nodes:
        for name in _saved_names(node.__class__):
            with suppress(RuntimeError):  # it is freed already, or None, or has hooks of its own
                found = getattr(node, name)
                for each in found if isinstance(found, tuple) else [found]:
                    each.register_hooks(lambda _: None, _refuse_freed)


@cache
def _saved_names(kind: type) -> list[str]:
    return [name for name in dir(kind) if name.startswith("_raw_saved_")]


def _refuse_freed(_: None) -> NoReturn:
    raise RuntimeError(
        "trying to go backward through a graph that has been freed; pass retain_graph=True to the "
        "earlier backward() or take(losses)"
    )


def reachable(starts: Iterable[Node], neighbours: Callable[[Node], Iterable[Node]]) -> list[Node]:
    """The starts and all that they lead to, in an order that depends only on the graph."""
    found = list(seen := dict.fromkeys(starts))
    for node in found:
        for each in neighbours(node):
            if each not in seen:
                seen[each] = None
                found.append(each)
    return found


def children_of(node: Node) -> list[Node]:
    return [child for child, _ in node.next_functions if child is not None]


def variable_of(node: Node) -> Tensor | None:
    """The leaf tensor, if the node stands for one."""
    return node.variable if node.name().endswith("::AccumulateGrad") else None


def is_opaque(node: Node) -> bool:
    """Whether its backward is Python code, which may hold a backward pass of its own."""
    return isinstance(node, torch.autograd.function.BackwardCFunction)
