"""Given the owners of rows: which rules apply, and what must be replayed."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

from fastjl.torch.gradients.graph import Graph
from fastjl.torch.gradients.nodes import Node, Slot, reachable
from fastjl.torch.gradients.owners import Scattered
from fastjl.torch.gradients.probes import NodeOwners


class Region(NamedTuple):
    """Nodes with shared rows that hang together, with the owned ones just above them."""

    starts: list[Node]
    slots: dict[Node, set[int]]  # along which a replayed gradient flows
    leaves: list[Node]


class Plan:
    def __init__(self, graph: Graph, owners: dict[Node, NodeOwners]) -> None:
        self.sites = {node: sites for node, sites in graph.sites.items() if node in owners}

        def senders(node: Node) -> list[Slot]:
            """Those whose share of the node's gradient no rule has taken."""
            given = [] if node in owners else graph.parents[node]
            return [(each, slot) for each, slot in given if slot not in self.sites.get(each, ())]

        climbed = reachable(graph.names, lambda node: (each for each, _ in senders(node)))
        below: dict[Node, dict[int, Node]] = defaultdict(dict)
        for node in climbed:
            for sender, slot in senders(node):
                below[sender][slot] = node
        starts = [node for node in climbed if node in owners]
        live = dict.fromkeys(reachable(starts, lambda node: below[node].values()))

        def beside(node: Node) -> list[Node]:
            return [*below[node].values(), *(each for each, _ in senders(node) if each in live)]

        self.regions: list[Region] = []
        placed = set[Node]()
        for start in starts:
            if start not in placed:
                placed.update(nodes := reachable([start], beside))
                slots = {node: set(below[node]) for node in nodes if node not in graph.names}
                own_starts = [node for node in nodes if node in owners]
                self.regions.append(Region(own_starts, slots, [n for n in nodes if n not in slots]))
        self.starts = set(starts)
        self.owners = {node: owners[node] for node in (*self.sites, *starts)}  # those that it uses

    @property
    def scattered(self) -> list[Node]:
        """The nodes that it uses whose rows are not in plain order."""
        return [
            node
            for node, outputs in self.owners.items()
            if any(isinstance(each, Scattered) for each in outputs.values())
        ]
