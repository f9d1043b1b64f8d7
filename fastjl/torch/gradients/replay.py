"""Runs a part of the backward pass once for each sample."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

from torch import Tensor
from torch.autograd.graph import GradientEdge

from fastjl.torch.gradients.forms import PerSample, TableRows
from fastjl.torch.gradients.graph import gradients_at
from fastjl.torch.gradients.nodes import Gradients, Node
from fastjl.torch.gradients.plan import Region
from fastjl.torch.gradients.probes import NodeOwners


def replay(
    region: Region, kept: dict[Node, Gradients], owners: dict[Node, NodeOwners], sample: int
) -> Iterator[tuple[Node, PerSample]]:
    """The sample's gradient of each of the region's leaves. `kept` has those of its starts."""
    own = {
        node: tuple(
            g if g is None else owners[node][i].only(sample, g) for i, g in enumerate(given)
        )
        for node in region.starts
        if (given := kept.get(node))
    }
    seeds = {
        GradientEdge(node, output): g
        for node, given in own.items()
        for output, g in enumerate(given)
        if g is not None
    }
    if not seeds:
        return
    with ExitStack() as hooks:
        for node, given in own.items():  # a user's hook has already had its say on these
            hooks.enter_context(node.register_prehook(partial(_instead, given)))
        for node, slots in region.slots.items():
            hooks.enter_context(node.register_hook(partial(_confined, slots)))
        leaves = [GradientEdge(leaf, 0) for leaf in region.leaves]
        found = gradients_at(leaves, list(seeds), list(seeds.values()))
    for leaf, gradient in zip(region.leaves, found, strict=True):
        if gradient is not None:
            yield leaf, _as_one_sample(gradient)


def _instead(gradients: Gradients, _: Gradients) -> Gradients:
    return gradients


def _confined(slots: set[int], sent: Gradients, _: Gradients) -> Gradients:
    return tuple(gradient if slot in slots else None for slot, gradient in enumerate(sent))


def _as_one_sample(gradient: Tensor) -> PerSample:
    if gradient.is_sparse and gradient.sparse_dim() == gradient.dense_dim() == 1:
        gradient = gradient.coalesce()
        return TableRows(gradient.indices(), gradient.values()[None])
    return gradient.to_dense()[None]
