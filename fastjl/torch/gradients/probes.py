"""Measures who owns each row of a gradient, by comparing a plain pass with weighted ones.

Floating point multiplies by a power of two exactly. So a row that belongs to one sample changes by
just that sample's weight, whatever the layout. A row that several share changes by no weight.
All nodes are compared before any result is read, so that a GPU is waited for only a few times.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from fastjl.torch.gradients.graph import Graph
from fastjl.torch.gradients.nodes import Gradients, Node
from fastjl.torch.gradients.owners import Owners, Scattered

_DIRECTIONS = 4
# These two exponents add up to 103, which leaves a gradient of 2^24 within float32's range.
_RUNGS, _MOST_LIFT = 64, 40
_EVEN_LIFTS = 4  # samples whose sizes are within 2 to this power cannot hide one another
_NOTHING = 1e-30  # near underflow, where scaling is no longer exact
_TOLERANCE = 1e-5
# A GPU's kernels may sum in no fixed order, and then round to TF32 or to 16 bits.
_GPU_TOLERANCE, _GPU_ROUNDINGS = 1e-3, 4

Output: TypeAlias = tuple[Node, int]
NodeOwners: TypeAlias = dict[int, Owners]  # for each of its outputs that has a gradient


class Fingerprints:
    """A few random combinations of each row of each gradient, which is all that a pass leaves."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.of = graph, dict[Output, Tensor]()
        self.unreadable = set[Node]()

    def visit(self, node: Node, gradients: Gradients) -> None:
        for output, g in enumerate(gradients):
            if type(g) is Tensor and g.layout == torch.strided and not g.is_nested:
                self.of[node, output] = _fingerprint(g, self.graph.axes(node, output))
            elif g is not None:
                self.unreadable.add(node)

    def sizes(self, owners: dict[Node, NodeOwners]) -> Tensor:
        """The norm of each sample's rows, on the host, with a line for each of those outputs."""
        found = [
            _norms(each.grouped(self.of[node, output].double()[(None,) * (each.axes - 1)]))
            for node, outputs in owners.items()
            for output, each in outputs.items()
            if (node, output) in self.of
        ]
        return _on_host(found).view(-1, self.graph.samples)


def _fingerprint(g: Tensor, axes: int) -> Tensor:
    rows, rest = math.prod(g.shape[:axes]), g.shape[axes:]
    if g.is_complex():
        g = torch.view_as_real(g.resolve_conj())
    g = g.float() if g.dtype == torch.float16 else g  # whose sums could overflow
    groups = rest[0] if len(rest) > 1 else 1  # so that the directions stay short
    length = g.numel() // max(1, rows * groups)
    directions = _directions(length.bit_length(), g.device, g.dtype)[:length]
    return (g.reshape(rows * groups, length) @ directions).view(rows, groups * _DIRECTIONS)


@cache
def _directions(bits: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randn(2**bits, _DIRECTIONS, generator=generator, device="cpu").to(device, dtype)


def _norms(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x.flatten(1), dim=1)


def _on_host(values: Sequence[Tensor]) -> Tensor:
    """Stacked, with one wait."""
    if not values:
        return torch.zeros(0, dtype=torch.float64, device="cpu")
    return torch.stack([each.to(values[0].device) for each in values]).cpu()


class Measured(NamedTuple):
    owners: dict[Node, NodeOwners]  # of the nodes with no shared row
    is_finite: bool


class Prober:
    def __init__(self, graph: Graph, nodes: Collection[Node], plain: Fingerprints) -> None:
        self.graph, self.nodes, self.plain = graph, nodes, plain
        types = {form.dtype for forms in graph.forms.values() for form in forms}
        self._is_half = torch.float16 in types
        roundings = [torch.finfo(each).eps for each in types if each.is_floating_point]
        self._gpu_tolerance = max([_GPU_TOLERANCE, *(_GPU_ROUNDINGS * eps for eps in roundings)])

    def lifts_for(self, sizes: Tensor) -> Tensor:
        """The exponents that bring all samples to the size of the largest.

        A large sample would otherwise hide a small one in a row that they share.
        """
        totals = sizes.sum(0).nan_to_num(0, 0)
        lifts = (totals.max() / totals).log2().nan_to_num(0).clamp(max=_MOST_LIFT).floor()
        return lifts * 0 if self._is_half else lifts

    @staticmethod
    def are_alike(lifts: Tensor, others: Tensor) -> bool:
        differences = lifts - others
        return bool(differences.max() - differences.min() <= _EVEN_LIFTS)

    def measure(self, lifts: Tensor) -> Measured:
        graph, plain = self.graph, self.plain
        weights = _masks(graph.samples) if self._is_half else _ladder(lifts)
        on = cache(weights.to)
        probes = [Fingerprints(graph) for _ in weights]
        for probe, row in zip(probes, on(graph.source.roots[0].device), strict=True):
            graph.run(self.nodes, probe.visit, row)

        def compared(output: Output) -> _Comparison:
            rows = plain.of[output]
            probed = [probe.of[output] for probe in probes]
            tolerance = _TOLERANCE if rows.is_cpu else self._gpu_tolerance
            return _Comparison(rows.double(), probed, on(rows.device), tolerance)

        owners: dict[Node, NodeOwners] = {n: {} for n in self.nodes if n not in plain.unreadable}
        outputs = [output for output in plain.of if output[0] in owners]
        flags = _on_host([compared(each).in_plain_order() for each in outputs]).tolist()
        scattered = {}
        for (node, output), (fits, some_finite, _) in zip(outputs, flags, strict=True):
            if fits and (some_finite or node in graph.tops):
                owners[node][output] = Owners(graph.samples, graph.axes(node, output))
            else:
                scattered[node, output] = compared((node, output)).row_by_row()
        widths = _on_host([most for _, _, most in scattered.values()]).tolist()
        for ((node, output), found), most in zip(scattered.items(), widths, strict=True):
            if most < 0:
                owners.pop(node, None)
            elif node in owners:
                axes = graph.axes(node, output)
                owners[node][output] = Scattered(graph.samples, axes, *found[:2], most)
        return Measured(owners, all(is_finite for _, _, is_finite in flags))


def _ladder(lifts: Tensor) -> Tensor:
    """Weights of shape (passes, samples). The samples' ranks are written in signed rungs."""
    samples, base = len(lifts), 2 * _RUNGS
    ranks = lifts.argsort(stable=True).argsort()  # so that lifts never make two samples equal
    places = [base**power for power in range(samples.bit_length()) if base**power < samples]
    digits = torch.stack([ranks // place % base for place in places])
    return torch.exp2(lifts + digits // 2 * max(1, _RUNGS // samples)) * (1 - 2 * (digits % 2))


def _masks(samples: int) -> Tensor:
    """Weights of 0 and 1, for float16, which has too little range for a ladder.

    All samples take part in equally many passes. So each has one without any given other, where
    it shows however small it is.
    """
    passes = next(k for k in itertools.count(2) if math.comb(k, k // 2) >= samples)
    chosen = [*itertools.islice(itertools.combinations(range(passes), passes // 2), samples)]
    flags = [[each in own for own in chosen] for each in range(passes)]
    return torch.tensor(flags, dtype=torch.float64, device="cpu")


class _Comparison(NamedTuple):
    plain: Tensor  # the fingerprints of one gradient
    probed: list[Tensor]  # the same in each probe pass
    weights: Tensor
    tolerance: float

    def _fit(self, weights: Tensor, groups: int) -> Tensor:
        """For each of so many equal groups of rows, whether it changed by its weights."""
        shape = groups, self.plain.numel() // max(1, groups)
        plain, probed = self.plain.view(shape), torch.stack(self.probed).view(len(weights), *shape)
        errors = torch.linalg.vector_norm(probed - weights[..., None] * plain, dim=2)
        return (errors <= weights.abs() * (self.tolerance * _norms(plain) + _NOTHING)).all(0)

    def in_plain_order(self) -> Tensor:
        """Whether the rows are, and whether some samples' rows are finite, and all."""
        samples = self.weights.shape[1]
        if len(self.plain) % samples:
            is_finite = self.plain.isfinite().all()
            return torch.stack([torch.zeros_like(is_finite), is_finite, is_finite])
        is_finite = self.plain.view(samples, self.plain.numel() // samples).isfinite().all(1)
        fits = self._fit(self.weights, samples) | ~is_finite  # an overflow spoils one row alone
        return torch.stack([fits.all(), is_finite.any(), is_finite.all()])

    def row_by_row(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's owner, each sample's count, and the most, which is -1 if a row is shared."""
        plain, samples = self.plain, self.weights.shape[1]
        squares = plain.square().sum(1)
        ratios = (torch.stack(self.probed) * plain).sum(2) / squares
        keys, order = _keys(self.weights).sort()
        owners = order[torch.searchsorted(keys, _keys(ratios)).clamp(max=samples - 1)]
        fits = self._fit(self.weights[:, owners], len(plain)).all()
        owners = owners.masked_fill(squares == 0, samples)
        counts = owners.new_zeros(samples + 1).index_add_(0, owners, torch.ones_like(owners))[:-1]
        return owners, counts, counts.max().where(fits, -1)


def _keys(weights: Tensor) -> Tensor:
    """A hash of each column's nearest signed powers of two."""
    exponents = weights.abs().log2().round().nan_to_num(-1, -1, -1).long()
    keys = torch.zeros_like(exponents[0])
    for codes in 2 * exponents + (weights < 0):
        keys = keys * 1_000_003 + codes
    return keys
