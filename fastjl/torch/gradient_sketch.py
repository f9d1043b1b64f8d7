"""Embeds each sample's gradient, for about the price of one backward pass."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import handle_torch_function, has_torch_function_unary

from fastjl import checks
from fastjl.streams import Seed, resolve_seed
from fastjl.torch.gradients import checkpoints, nodes, wrappers
from fastjl.torch.gradients.backward_calls import BackwardCall, BackwardCalls
from fastjl.torch.gradients.batch import Batch, Layouts
from fastjl.torch.gradients.embedder import Embedder, Preconditioner, checked_preconditioner
from fastjl.torch.gradients.graph import Graph, Source
from fastjl.torch.gradients.outputs import Outputs


class GradientSketch:
    """Embeds each sample's gradient of any model, mostly without forming it.

    Run the model inside its `with` block, and give `take` one loss for each sample. It measures
    which rows of each layer's gradient belong to which sample, so the layout does not matter.

    Parameters
    ----------
    model : torch.nn.Module
        Bare, or inside DDP, `DataParallel`, `torch.compile`, the checkpoint wrapper or FSDP2.
    m : int
        The length of an embedded gradient. Powers of two are best.
    seed : int, Generator, RandomState or None
        The same integer always gives the same matrix to a parameter of the same shape and name.
        That is its name in the bare model.
    modules : str or sequence of str, optional
        The names of the layers to cover, each with all that it contains. By default, all.
    precondition : mapping, optional
        From a parameter's name to a pair (P, Q). P @ G @ Q is then embedded in place of the
        gradient G, which has the parameter's first axis by the rest. Each is a square matrix, a
        vector that stands for a diagonal, or None. A parameter that is a vector takes P alone.
    fixed_layout : bool
        Promise that batches of one shape all have their rows in the same places. Only the first is
        then measured, which saves a pass. It is refused unless the samples come one after another.

    Attributes
    ----------
    replayed : list of str
        The parameters for which a part of the last batch's backward pass was run once for each
        sample, since no fast rule applied. Their gradients are as exact as the others.
    skipped : list of str
        The trainable parameters that `modules` leaves out.

    Notes
    -----
    Each parameter has an independent operator, and the results are added up. So inner products of
    the results estimate those of the whole gradients.

    Examples
    --------
    >>> import torch, fastjl.torch
    >>> model, x = torch.nn.Linear(300, 200), torch.ones(8, 5, 300)
    >>> with fastjl.torch.GradientSketch(model, 1024) as sketch:
    ...     sketch.take(model(x).square().sum((1, 2))).shape
    torch.Size([8, 1024])
    """

    def __init__(
        self,
        model: nn.Module,
        m: int,
        *,
        seed: Seed = 0,
        modules: str | Iterable[str] | None = None,
        precondition: Mapping[str, Any] | None = None,
        fixed_layout: bool = False,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, got {checks.described(model)}")
        if not isinstance(fixed_layout, bool):
            raise TypeError(f"fixed_layout must be True or False, got {fixed_layout!r}")
        self.model, self.seed = model, resolve_seed(seed)
        self.m = checks.integer("m", m, high=checks.MAX_ROWS)
        self.replayed: list[str] = []
        names = wrappers.names_in(model)
        self._left_out = _left_out_by(modules, names)
        self.skipped = [n for x, n in names.bare.items() if x.requires_grad and n in self._left_out]
        if not self._covered(names):
            raise ValueError("found no trainable parameter in the layers that were chosen")
        self._embedder = Embedder(self.m, self.seed, _preconditioners(precondition, names))
        self._layouts, self._outputs = Layouts(fixed_layout), Outputs(model)
        self._calls = BackwardCalls(self._on_backward)
        self._rows: dict[int, Tensor] = {}  # from backward(), by the number of the forward pass
        self._block: ExitStack | None = None
        self._taken = object()  # marks the nodes of losses that `take` has had

    def __enter__(self) -> GradientSketch:
        if self._block:
            raise RuntimeError("this GradientSketch is already in use in a with block")
        with ExitStack() as block:
            block.enter_context(wrappers.uncompiled())
            if not isinstance(self.model, torch.jit.ScriptModule):  # which takes no hook
                hook = self.model.register_forward_hook(self._outputs.on_forward, with_kwargs=True)
                block.enter_context(hook)
            block.enter_context(self._calls)
            self._block = block.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        block, self._block = self._block, None
        if block:
            block.close()

    def take(self, losses: Tensor | None = None, *, retain_graph: bool = False) -> Tensor:
        """Give a row for each loss, which embeds its gradient. No parameter's `grad` changes.

        Parameters
        ----------
        losses : tensor, optional
            Of shape (samples,). Without it, the rows are those of the `backward()` calls in the
            `with` block since the last `take()`, batch after batch. Each must be of a sum over
            the samples, which lie along the first axis of the model's input and of its outputs.
        retain_graph : bool
            Keep the losses' graph for another pass, as in `backward`.

        Returns
        -------
        tensor
            Of shape (samples, m), in float32, or in float64 if a parameter is.
        """
        if losses is None:
            return self._recorded_rows()
        if has_torch_function_unary(losses):  # this steps outside the mode that catches passes
            return handle_torch_function(self.take, (losses,), losses, retain_graph=retain_graph)
        _check_losses(losses)
        with torch.enable_grad():
            total = losses.clone().sum()
        source = Source([total], [None], [(total.grad_fn, 0)], len(losses))
        with (
            wrappers.gathered(self.model),
            self._calls.keeping_retained_gradients(),
            torch.autocast(losses.device.type, enabled=False),
        ):
            graph = Graph(source, self._parameters())
            if not graph.names:
                raise ValueError("the losses depend on none of the parameters that are covered")
            rows = self._embedded(Batch(graph, self._embedder, self._layouts))
        if not retain_graph:
            nodes.free(graph.parents)
        elif losses.grad_fn:
            losses.grad_fn.metadata[self._taken] = True  # type: ignore[index]
        return rows

    def _recorded_rows(self) -> Tensor:
        if not self._rows:
            raise RuntimeError(
                "no gradient has been recorded: call take(losses), or run both the forward and the "
                "backward pass inside the with block"
            )
        rows, self._rows = self._rows, {}
        return torch.cat([rows[number] for number in sorted(rows)])

    def _on_backward(self, call: BackwardCall) -> Any:
        with torch.enable_grad():
            roots = [root.view_as(root) for root in call.roots]  # an output may be a root itself
        everything = nodes.reachable([root.grad_fn for root in roots], nodes.children_of)
        if any(self._taken in node.metadata for node in everything):
            return call.run()
        with wrappers.gathered(self.model):
            parameters = self._parameters()
            wanted = call.inputs or map(nodes.variable_of, everything)
            is_ours = any(isinstance(x, Tensor) and x in parameters for x in wanted)
            may_be_ours = is_ours or (not call.inputs and any(map(nodes.is_opaque, everything)))
            if may_be_ours and self._record(call._replace(roots=roots), parameters):
                if not call.retains_graph:
                    nodes.free(everything)
                return None
        return call.run()

    def _record(self, call: BackwardCall, parameters: dict[Tensor, str]) -> bool:
        """Returns whether it has also run the user's pass."""
        entrances, outputs = self._outputs.entrances([x.grad_fn for x in call.roots], parameters)
        if not outputs:
            return False
        forward = outputs[0].call
        graph = Graph(Source(call.roots, call.seeds, entrances, forward.shape[0]), parameters)
        with self._calls.keeping_retained_gradients() as keep:

            def backward() -> None:
                torch.autograd.backward(call.roots, call.seeds, True, call.creates_graph)
                keep()

            whole = None if call.inputs else backward
            rows = self._embedded(Batch(graph, self._embedder, self._layouts, whole, forward.check))
        self._outputs.confirm(outputs)
        self._rows[forward.number] = rows + self._rows.get(forward.number, 0)
        return not call.inputs

    def _embedded(self, batch: Batch) -> Tensor:
        with checkpoints.watched():
            rows, self.replayed = batch.embed()
        return rows

    def _covered(self, names: wrappers.Names) -> dict[Tensor, str]:
        return {
            x: name
            for x, name in names.bare.items()
            if x.requires_grad and name not in self._left_out
            if nn.parameter.is_lazy(x) or x.numel()
        }

    def _parameters(self) -> dict[Tensor, str]:
        """As they are now: FSDP2 swaps them, and a user may have thawed some."""
        covered = self._covered(wrappers.names_in(self.model))
        for x, name in covered.items():
            if x.is_complex() or hasattr(x, "placements"):
                kind = "complex" if x.is_complex() else "a DTensor, as in tensor parallelism"
                raise TypeError(f"{name} is {kind}; freeze it, or leave it out with modules=")
        return {x: name for x, name in covered.items() if not nn.parameter.is_lazy(x)}


def _check_losses(losses: object) -> None:
    if not isinstance(losses, Tensor) or hasattr(losses, "placements"):
        raise TypeError(f"losses must be a plain tensor, got {checks.described(losses)}")
    if losses.ndim != 1 or losses.is_complex():
        raise ValueError(
            f"expected one real loss for each sample, got the shape {tuple(losses.shape)} in "
            f"{losses.dtype}; use reduction='none', and sum over all axes but the samples'"
        )
    if not losses.requires_grad:
        raise ValueError("the losses have no gradient; compute them outside torch.no_grad()")


def _left_out_by(modules: str | Iterable[str] | None, names: wrappers.Names) -> set[str]:
    given = [""] if modules is None else [modules] if isinstance(modules, str) else list(modules)
    for name in given:
        if not isinstance(name, str) or name not in names.modules:
            raise ValueError(f"modules must be names from model.named_modules(), got {name!r}")
    chosen = {x for name in given for x in names.modules[name].parameters()}
    return {name for x, name in names.bare.items() if x not in chosen}


def _preconditioners(
    given: Mapping[str, Any] | None, names: wrappers.Names
) -> dict[str, Preconditioner]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f"precondition must map names to (P, Q), got {checks.described(given)}")
    found: dict[str, Preconditioner] = {}
    for name, pair in (given or {}).items():
        if (parameter := names.parameters.get(name)) is None:
            raise ValueError(f"precondition needs names from named_parameters(), got {name!r}")
        if (first := names.bare[parameter]) in found:
            raise ValueError(f"precondition has {first} twice, since {name} is the same parameter")
        found[first] = checked_preconditioner(name, parameter, pair)
    return found
