"""Finds the samples of a `backward()` call, in the model's outputs, or says that it cannot."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from fastjl.torch.gradients import rules, wrappers
from fastjl.torch.gradients.graph import Graph
from fastjl.torch.gradients.nodes import Node, Slot, children_of, kind_of, reachable, variable_of
from fastjl.torch.gradients.owners import Scattered
from fastjl.torch.gradients.probes import Measured
from fastjl.torch.private import tree_leaves, tree_map_only

_CONSTANTS = Tensor, bool, int, float, str, type(None)


def unsure(reason: str) -> RuntimeError:
    return RuntimeError(
        f"GradientSketch cannot be sure of the samples in this backward(): {reason}. Call "
        "take(losses) in its place, with one loss for each sample"
    )


@dataclass(eq=False)
class Call:
    """One forward pass. Its graph holds it, and so it holds no part of that graph."""

    number: int
    shape: tuple[int, ...]  # of its first argument
    arguments: Any  # and options, if they are safe to use again
    autocast: dict[str, Any]

    def check(self, graph: Graph, measured: Measured, watched: Collection[Node]) -> None:
        """Refuse samples that the model mixes, since their outputs may then be no samples."""
        for node in watched:
            owners, shape = measured.owners.get(node), graph.forms[node][0].shape
            if node in graph.tops:
                is_mixed = owners is None or any(isinstance(o, Scattered) for o in owners.values())
            else:
                is_like_input = len(shape) > 2 and shape[:2] == self.shape[:2]
                # A table of relative positions may have the input's shape by chance.
                is_shared = owners is None and measured.is_finite and kind_of(node) != "Embedding"
                is_mixed = is_shared and is_like_input
            if is_mixed:
                raise unsure("the model mixes its input along the first axis, as if that were time")


class Output(NamedTuple):
    call: Call
    key: tuple[int, int]  # its place among the outputs, and its rank
    is_square: bool  # another of its axes is as long as the batch


class Outputs:
    """Marks the nodes of the outputs whose first axis is as long as the batch."""

    def __init__(self, model: nn.Module) -> None:
        self._model, self._mark, self._calls = model, object(), 0
        self._batch_first = set[tuple[int, int]]()

    def on_forward(self, _: nn.Module, arguments: Any, options: Any, outputs: Any) -> None:
        first = next((x for x in _tensors_in((arguments, options)) if x.ndim), None)
        if first is None or first.is_nested or not torch.is_grad_enabled():
            return
        given, device = (arguments, options), first.device.type
        is_safe = all(isinstance(each, _CONSTANTS) for each in tree_leaves(given))
        autocast = {
            "device_type": device,
            "dtype": torch.get_autocast_dtype(device),
            "enabled": torch.is_autocast_enabled(device),
        }
        self._calls += 1
        kept = tree_map_only(Tensor, Tensor.detach, given) if is_safe else None
        call = Call(self._calls, tuple(first.shape), kept, autocast)
        for place, y in enumerate(_tensors_in(outputs)):
            if y.grad_fn and not y.is_nested and y.shape[:1] == first.shape[:1]:
                output = Output(call, (place, y.ndim), len(first) in y.shape[1:])
                for each in (y, *_base_in_same_order(y)):
                    each.grad_fn.metadata.setdefault(self._mark, {})[each.output_nr] = output  # type: ignore[union-attr]

    def entrances(
        self, roots: Sequence[Node], names: dict[Tensor, str]
    ) -> tuple[list[Slot], list[Output]]:
        """Where a pass first meets the outputs, and which those are."""
        met: dict[Slot, Output] = {}

        def unmarked_children(node: Node) -> Iterator[Node]:
            for slot, (child, number) in enumerate(node.next_functions):
                if child and (output := child.metadata.get(self._mark, {}).get(number)):
                    met[node, slot] = output
                elif child:
                    yield child

        for node in reachable(roots, unmarked_children):
            if (leaf := variable_of(node)) is not None and leaf in names:
                raise unsure(
                    f"the loss uses {names[leaf]} other than through an output of the model that "
                    "has the batch first and was computed inside the with block"
                )
        if len({output.call for output in met.values()}) > 1:
            raise unsure("the loss uses several calls of the model")
        if any(map(rules.uses_batch_statistics, reachable(roots, children_of))):
            raise unsure("a batch norm mixes them, unless you call model.eval()")
        return list(met), list(met.values())

    def confirm(self, outputs: Sequence[Output]) -> None:
        """Be sure that their first axis is the batch, and not as long by chance."""
        call, keys = outputs[0].call, {output.key for output in outputs}
        is_in_doubt = len(keys) > 1 or any(output.is_square for output in outputs)
        if call.shape[0] < 2 or keys <= self._batch_first:
            return
        if is_in_doubt and not keys <= self._following_the_batch(call):
            raise unsure("the first axis of an output may be as long as the batch by chance")
        self._batch_first |= keys

    def _following_the_batch(self, call: Call) -> set[tuple[int, int]]:
        """Runs the model on a batch of another size, to see which outputs change their length."""
        if call.arguments is None or wrappers.sharded_modules(self._model):
            return set()  # a cache would be changed, or the other ranks waited for
        samples = call.shape[0]
        chosen = [0, 1, 0] if samples == 2 else [0, 1]
        arguments, options = tree_map_only(
            Tensor, lambda x: x[chosen] if x.shape[:1] == (samples,) else x, call.arguments
        )
        gpus = {x.device for x in self._model.parameters() if x.is_cuda}
        try:
            with torch.enable_grad(), torch.random.fork_rng(gpus), torch.autocast(**call.autocast):
                outputs = wrappers.unwrapped(self._model)(*arguments, **options)
        except Exception as error:
            raise unsure(f"the model fails on a batch of {len(chosen)}, as a test") from error
        tensors = enumerate(_tensors_in(outputs))
        return {(place, y.ndim) for place, y in tensors if y.shape[:1] == (len(chosen),)}


def _tensors_in(given: object) -> Iterator[Tensor]:
    if isinstance(given, Tensor):
        yield given
    elif isinstance(given, Mapping | tuple | list):
        for each in given.values() if isinstance(given, Mapping) else given:
            yield from _tensors_in(each)
    elif dataclasses.is_dataclass(given):
        yield from _tensors_in([getattr(given, each.name) for each in dataclasses.fields(given)])


def _base_in_same_order(y: Tensor) -> list[Tensor]:
    """If a view is later changed in place, the gradient bypasses its node for that of its base."""
    base = y._base
    if base is None or not (base.grad_fn and base.ndim and y.numel() == base.numel() > 0):
        return []
    return [base] if base.is_contiguous() and y.is_contiguous() and len(base) % len(y) == 0 else []
