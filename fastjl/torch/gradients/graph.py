"""The part of autograd's graph that leads from the samples to the parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple, NoReturn, TypeAlias

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from fastjl.torch.gradients import rules
from fastjl.torch.gradients.nodes import (
    Gradients,
    Node,
    Slot,
    children_of,
    forms_of,
    is_opaque,
    reachable,
    variable_of,
)

Visit: TypeAlias = Callable[[Node, Gradients], None]


class Source(NamedTuple):
    """A backward pass, and where the samples' gradients come apart in it."""

    roots: Sequence[Tensor]
    seeds: Sequence[Tensor | None]  # the roots' gradients
    entrances: Sequence[Slot]  # each sends on a gradient whose rows are in plain order
    samples: int


class Graph:
    def __init__(self, source: Source, names: dict[Tensor, str]) -> None:
        self.source, self.samples = source, source.samples
        self.tops = dict.fromkeys(node.next_functions[slot][0] for node, slot in source.entrances)
        everything = reachable(self.tops, children_of)
        self.parents: dict[Node, list[Slot]] = {node: [] for node in everything}
        for node in everything:
            _refuse_reentrant_checkpoint(node)
            for slot, (child, _) in enumerate(node.next_functions):
                if child is not None:
                    self.parents[child].append((node, slot))
        leaves = {x: node for node in everything if (x := variable_of(node)) is not None}
        self.names = {node: names[x] for x, node in leaves.items() if x in names}
        self._absent = {x: name for x, name in names.items() if x not in leaves}
        self._opaque = list(filter(is_opaque, everything))

        useful = reachable(self.names, self._parents_of)
        operands = {node: rules.operand_at(node) for node in useful}
        # Those whose gradients can be had without computing a parameter's.
        self.forms = {n: forms_of(n) for n in useful if not operands[n] or n in self.tops}
        self.sites: dict[Node, dict[int, rules.Site]] = {}
        for node in self.forms:
            for slot, (child, _) in enumerate(node.next_functions):
                operand = None if child in self.tops else operands.get(child)
                if operand and (site := rules.site_at(node, slot, operand)):
                    self.sites.setdefault(node, {})[slot] = site

    def _parents_of(self, node: Node) -> list[Node]:
        return [parent for parent, _ in self.parents[node]]

    def axes(self, node: Node, output: int) -> int:
        """How many leading axes count the rows of that output's gradient."""
        rank = len(self.forms[node][output].shape)
        of_sites = [site.axes for site in self.sites.get(node, {}).values()]
        return min([rank, max(1, rank - 1), *of_sites])

    def divides(self, node: Node) -> bool:
        """Whether the samples can have equally many of its rows."""
        return all(
            math.prod(form.shape[: self.axes(node, output)]) % self.samples == 0
            for output, form in enumerate(self.forms[node])
        )

    def signature(self, with_shapes: bool) -> int:
        numbers = {node: number for number, node in enumerate(self.parents)}
        edges = [
            (self.names.get(node) or node.name(), *((numbers[p], slot) for p, slot in parents))
            for node, parents in self.parents.items()
        ]
        shapes = [self.samples, *map(tuple, self.forms.values())] if with_shapes else []
        return hash((*edges, *shapes))

    def run(self, nodes: Collection[Node], visit: Visit, weights: Tensor | None = None) -> None:
        """Visit the nodes in a pass that stops at the lowest, and computes no weight's gradient.

        Each sample's gradient is multiplied by its weight.
        """
        # A pass that hides in an opaque node shows only if that node is run.
        beneath = [child for node in self._opaque for child in children_of(node)]
        wanted = [*nodes, *(beneath if self._absent else ())]
        above = set(reachable((p for n in wanted for p in self._parents_of(n)), self._parents_of))
        lowest = [node for node in dict.fromkeys(wanted) if node not in above]
        counts = [len(forms_of(node)) for node in lowest]
        edges = [GradientEdge(n, i) for n, c in zip(lowest, counts, strict=True) for i in range(c)]
        with self.visiting([node for node in nodes if node in above], visit) as hooks:
            if weights is not None:
                for node, slot in self.source.entrances:
                    hooks.enter_context(node.register_hook(partial(_weighted, slot, weights)))
            found = iter(gradients_at(edges, self.source.roots, self.source.seeds))
        for node, count in zip(lowest, counts, strict=True):
            gradients = tuple(next(found) for _ in range(count))
            if node in nodes:
                _visit_plainly(visit, node, gradients)

    @contextmanager
    def visiting(self, nodes: Collection[Node], visit: Visit) -> Iterator[ExitStack]:
        """Visit the nodes during any pass that runs in the block."""
        with ExitStack() as hooks:
            for node in nodes:
                hooks.enter_context(node.register_prehook(partial(_visit_plainly, visit, node)))
            for parameter, name in self._absent.items():
                hooks.enter_context(parameter.register_hook(partial(_refuse_hidden, name)))
            yield hooks


def gradients_at(
    edges: Sequence[GradientEdge],
    roots: Sequence[Tensor | GradientEdge],
    seeds: Sequence[Tensor | None],
) -> Gradients:
    return torch.autograd.grad(roots, edges, seeds, retain_graph=True, allow_unused=True)  # type: ignore[arg-type]


def _visit_plainly(visit: Visit, node: Node, gradients: Gradients) -> None:
    if device := next((each.device for each in gradients if each is not None), None):
        with torch.no_grad(), torch.autocast(device.type, enabled=False):
            visit(node, tuple(each if each is None else each.detach() for each in gradients))


def _weighted(slot: int, weights: Tensor, sent: Gradients, _: Gradients) -> Gradients:
    if (gradient := sent[slot]) is None:
        return sent
    factors = weights.to(gradient).repeat_interleave(len(gradient) // len(weights))
    return (
        *sent[:slot],
        gradient * factors.view(-1, *[1] * (gradient.ndim - 1)),
        *sent[slot + 1 :],
    )


def _refuse_reentrant_checkpoint(node: Node) -> None:
    if node.name() == "CheckpointFunctionBackward":
        raise RuntimeError(
            "a reentrant checkpoint hides its graph from GradientSketch; set use_reentrant=False"
        )


def _refuse_hidden(name: str, _: Tensor) -> NoReturn:
    raise RuntimeError(
        f"{name} gets its gradient from a backward pass inside an autograd.Function, which "
        "GradientSketch cannot see; let autograd record that layer, or freeze the parameter"
    )
