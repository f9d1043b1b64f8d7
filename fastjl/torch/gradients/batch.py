"""Embeds the gradients of one batch, in as few passes as what is known of its layout allows."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple

import torch
from torch import Tensor

from fastjl.torch.gradients.embedder import Embedder
from fastjl.torch.gradients.forms import PerSample
from fastjl.torch.gradients.graph import Graph, Visit
from fastjl.torch.gradients.nodes import Gradients, Node
from fastjl.torch.gradients.owners import Owners
from fastjl.torch.gradients.plan import Plan
from fastjl.torch.gradients.probes import Fingerprints, Measured, Prober
from fastjl.torch.gradients.replay import replay
from fastjl.torch.gradients.rules import Use

_MOST_LAYOUTS = 1024


class Layout(NamedTuple):
    """What an earlier batch with the same graph measured."""

    used: tuple[int, ...]  # the numbers of the nodes that its plan used
    is_plain: bool


class Layouts(dict[int, Layout]):
    """By the graph's signature. Unless they are fixed, they are guesses that each batch checks."""

    def __init__(self, are_fixed: bool) -> None:
        self.are_fixed = are_fixed

    def remember(self, signature: int, layout: Layout) -> None:
        self[signature] = layout
        if len(self) > _MOST_LAYOUTS:
            del self[next(iter(self))]


class Sums:
    """Carries a plan out."""

    def __init__(self, graph: Graph, plan: Plan, embedder: Embedder, rows: Tensor) -> None:
        self.graph, self.plan, self.embedder, self.rows = graph, plan, embedder, rows
        self._kept: dict[Node, Gradients] = {}

    def visit(self, node: Node, gradients: Gradients) -> None:
        if node in self.plan.starts:
            self._kept[node] = gradients
        if (gradient := gradients[0]) is None or node not in self.plan.sites:
            return
        owners = self.plan.owners[node][0]
        if not gradient.numel() or getattr(owners, "most", 1) == 0:
            return
        for operand, rule, _ in self.plan.sites[node].values():
            first = 0
            for found in rule(Use(node, operand, gradient, owners)):
                first += self._add(operand.leaf, found, first)

    def finish(self) -> None:
        for region in self.plan.regions:
            for sample in range(self.graph.samples):
                for leaf, found in replay(region, self._kept, self.plan.owners, sample):
                    with torch.autocast(self.rows.device.type, enabled=False):
                        self._add(leaf, found, sample)
            for node in region.starts:
                self._kept.pop(node, None)

    def _add(self, leaf: Node, gradients: PerSample, first: int) -> int:
        name, shape = self.graph.names[leaf], tuple(leaf.variable.shape)
        embedded = self.embedder.embedded(name, shape, gradients, self.rows.dtype)
        self.rows[first : first + len(embedded)] += embedded.to(self.rows.device)
        return len(embedded)


class Batch:
    def __init__(
        self,
        graph: Graph,
        embedder: Embedder,
        layouts: Layouts,
        backward: Callable[[], None] | None = None,
        check: Callable[[Graph, Measured, Collection[Node]], None] | None = None,
    ) -> None:
        """`backward` is the user's own pass, which then serves as the first plain one.

        `check` sees each measurement, and the nodes that it covers.
        """
        self.graph, self.embedder, self.layouts = graph, embedder, layouts
        self._backward, self._check = backward, check
        self._numbered = list(graph.forms)

    def embed(self) -> tuple[Tensor, list[str]]:
        """The rows, and the names of the parameters that were replayed."""
        graph, layouts = self.graph, self.layouts
        signature = graph.signature(with_shapes=layouts.are_fixed)
        known = layouts.get(signature)
        if graph.samples <= 1:
            sums = self._carried_out(self._plain_plan(self._numbered if graph.samples else []))
        elif known and layouts.are_fixed:
            sums = self._carried_out(self._plain_plan([self._numbered[i] for i in known.used]))
        else:
            sums = self._measured(signature, known)
        sums.finish()
        return sums.rows, [graph.names[n] for region in sums.plan.regions for n in region.leaves]

    def _measured(self, signature: int, known: Layout | None) -> Sums:
        """The plain pass also carries out a guessed plan, which saves a pass if it was right."""
        graph = self.graph
        if known:
            likely = [self._numbered[number] for number in known.used]
            watched = dict.fromkeys((*likely, *graph.sites, *(graph.tops.keys() & graph.forms)))
        else:
            watched = dict.fromkeys(self._numbered)
            likely = [n for n, forms in graph.forms.items() if self._may_be_batch(forms[0].shape)]
        guess = self._plain_plan([node for node in likely if graph.divides(node)])
        sums = self._sums(guess) if known is None or known.is_plain else None
        plain = Fingerprints(graph)

        def visit(node: Node, gradients: Gradients) -> None:
            plain.visit(node, gradients)
            if sums and node not in plain.unreadable:
                sums.visit(node, gradients)

        self._run(watched, visit)
        prober, sizes = Prober(graph, watched, plain), plain.sizes(guess.owners)
        measured = prober.measure(lifts := prober.lifts_for(sizes))
        plan = Plan(graph, measured.owners)
        if not (is_guessed := plan.owners.keys() == guess.owners.keys() and not plan.scattered):
            sizes = plain.sizes(plan.owners)
            if not prober.are_alike(lifts, better := prober.lifts_for(sizes)):
                again = prober.measure(better).owners
                owners = {node: each for node, each in again.items() if node in measured.owners}
                measured, plan = measured._replace(owners=owners), Plan(graph, owners)
        if self._check:
            self._check(graph, measured, watched)

        used = tuple(number for number, node in enumerate(self._numbered) if node in plan.owners)
        if known and used != known.used:
            return self._measured(signature, None)
        if measured.is_finite and (not self.layouts.are_fixed or self._can_be_fixed(plan, sizes)):
            self.layouts.remember(signature, Layout(used, not plan.scattered))
        return sums if sums and is_guessed else self._carried_out(plan)

    def _may_be_batch(self, shape: tuple[int, ...]) -> bool:
        return bool(shape) and shape[0] % self.graph.samples == 0

    def _can_be_fixed(self, plan: Plan, sizes: Tensor) -> bool:
        """Rows of zeros fit any order, so a batch with too many of them shows nothing."""
        if plan.scattered and sizes.sum(0).all():
            node = plan.scattered[0]
            leaves = [site.operand.leaf for site in plan.sites.get(node, {}).values()]
            leaves += [leaf for r in plan.regions if node in r.starts for leaf in r.leaves]
            raise ValueError(
                "fixed_layout=True needs the samples' rows one after another, but they reach "
                f"{self.graph.names[leaves[0]]} in another order; leave that option out"
            )
        return not plan.scattered and bool(sizes.all())

    def _plain_plan(self, nodes: Collection[Node]) -> Plan:
        graph = self.graph
        owners = {
            node: {
                output: Owners(graph.samples, graph.axes(node, output))
                for output in range(len(graph.forms[node]))
            }
            for node in (*nodes, *(graph.tops.keys() & graph.forms))
        }
        return Plan(graph, owners)

    def _sums(self, plan: Plan) -> Sums:
        graph = self.graph
        is_double = any(leaf.variable.dtype == torch.float64 for leaf in graph.names)
        dtype, device = torch.float64 if is_double else torch.float32, graph.source.roots[0].device
        rows = torch.zeros(graph.samples, self.embedder.m, dtype=dtype, device=device)
        return Sums(graph, plan, self.embedder, rows)

    def _carried_out(self, plan: Plan) -> Sums:
        sums = self._sums(plan)
        self._run(plan.owners, sums.visit)
        return sums

    def _run(self, nodes: Collection[Node], visit: Visit) -> None:
        backward, self._backward = self._backward, None
        if backward:
            with self.graph.visiting(nodes, visit):
                backward()
        else:
            self.graph.run(nodes, visit)
