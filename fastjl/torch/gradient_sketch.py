"""Embeds each sample's gradient during an ordinary backward pass."""

from __future__ import annotations

import hashlib
import math
import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from fastjl import checks
from fastjl.adapters import torch_outer
from fastjl.families.outer_sketch import OuterSketch, outer_sketch
from fastjl.families.sketch import sketch
from fastjl.operators.operator import Operator
from fastjl.streams import Seed, resolve_seed
from fastjl.torch import layer_gradients, taps
from fastjl.torch.gradient_audit import Audit
from fastjl.torch.layer_gradients import Factors, Gradients, Rows

_NEGLIGIBLE = 1e-3  # of the largest gradient. Some are zero but for rounding, such as a key's bias


class GradientSketch:
    """Embeds each sample's gradient during an ordinary backward pass, without forming it.

    Run the forward and the backward pass inside its `with` block, on a loss that is a sum over
    the samples. The model's results and its gradients stay as they would be without it.

    Parameters
    ----------
    model : torch.nn.Module
        Its first argument, and the input of each layer, has the batch along its first axis.
    m : int
        The length of an embedded gradient. Powers of two are best.
    seed : int, Generator, RandomState or None
        The same integer always gives the same matrix to a parameter of the same name and shape.
    modules : str or sequence of str, optional
        The names of the layers to cover, each with all that it contains. By default, all.

    Attributes
    ----------
    skipped : list of str
        The trainable parameters that it does not cover, or covers only in part. A warning names
        each, unless `modules` left it out. A pass through the model may add to them.

    Notes
    -----
    It covers `Linear`, transformers' `Conv1D`, `Embedding`, `Conv2d` and the norm layers. Each
    parameter has an independent operator, and the results are added up. So inner products of
    the results estimate those of the whole gradients.

    Examples
    --------
    >>> import torch, fastjl.torch
    >>> model, x = torch.nn.Linear(300, 200), torch.ones(8, 5, 300)
    >>> with fastjl.torch.GradientSketch(model, 1024) as sketch:
    ...     model(x).square().sum().backward()
    ...     sketch.take().shape
    torch.Size([8, 1024])
    """

    def __init__(
        self,
        model: nn.Module,
        m: int,
        *,
        seed: Seed = 0,
        modules: str | Iterable[str] | None = None,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, got {checks.described(model)}")
        self.model, self.seed = model, resolve_seed(seed)
        self.m = checks.integer("m", m, high=checks.MAX_ROWS)
        self._names: dict[Tensor, str] = {
            each: name for name, each in model.named_parameters() if each.requires_grad
        }
        chosen = _chosen_parameters(model, modules) & self._names.keys()
        self._layers = {
            layer: own for layer in model.modules() if (own := _covered_by(layer, chosen))
        }
        covered = {each for own in self._layers.values() for each in own.values()}
        if not covered:
            raise ValueError("found no trainable parameter in a layer that GradientSketch covers")
        self.skipped = [name for each, name in self._names.items() if each not in chosen]
        self._skip(chosen - covered, "it does not know their layers")
        self._audits = {each: Audit(each) for each in covered}
        self._operators: dict[Tensor, Operator] = {}
        self._is_double = any(each.dtype == torch.float64 for each in covered)
        self._hooks: list[Any] = []
        self._batch: int | None = None  # of the forward pass that is running, or ran last
        self._sums: Tensor | None = None

    def __enter__(self) -> GradientSketch:
        if self._hooks:
            raise RuntimeError("this GradientSketch is already in use in a with block")
        sequence_first = _sequence_first_layers(self.model)
        self._hooks = [self.model.register_forward_pre_hook(self._on_batch, with_kwargs=True)]
        for layer in self._layers:
            hook = partial(self._on_output, is_batch_first=layer not in sequence_first)
            self._hooks.append(layer.register_forward_hook(hook, prepend=True, with_kwargs=True))
        for layer in filter(layer_gradients.is_batch_norm, self.model.modules()):
            self._hooks.append(layer.register_forward_pre_hook(_refuse_batch_statistics))
        for each in self._audits:
            self._hooks.append(each.register_hook(partial(self._on_parameters_gradient, each)))
        return self

    def __exit__(self, *error: object) -> None:
        while self._hooks:
            self._hooks.pop().remove()

    def take(self) -> Tensor:
        """Give the embedded gradients of the backward passes since the last call, and forget them.

        Returns
        -------
        tensor
            Of shape (batch, m), in float32, or in float64 if a parameter is.
        """
        if self._sums is None:
            raise RuntimeError(
                "no gradient has been recorded: run both the forward and the backward pass inside "
                "the with block"
            )
        noise = _NEGLIGIBLE * max((float(audit.size) for audit in self._audits.values()), default=0)
        self._skip(
            [each for each, audit in self._audits.items() if audit.fails(noise)],
            "their layers account for only a part of their gradient. They are used elsewhere too, "
            "as in a penalty or a functional call, or the layer computes something of its own",
        )
        # One check of each is enough, so later batches do not pay for it.
        self._audits = {e: Audit(e) for e, audit in self._audits.items() if not audit.has_autograds}
        sums, self._sums, self._batch = self._sums, None, None
        return sums

    def _skip(self, parameters: Iterable[Tensor], reason: str) -> None:
        given = set(parameters)
        names = [name for e, name in self._names.items() if e in given and name not in self.skipped]
        if names:
            self.skipped += names
            message = f"GradientSketch leaves out {', '.join(names)}: {reason}"
            warnings.warn(message, RuntimeWarning, stacklevel=3)

    def _on_batch(self, model: nn.Module, arguments: Any, options: Any) -> None:
        given = tree_leaves((arguments, options))
        self._batch = next((len(x) for x in given if isinstance(x, Tensor) and x.ndim), None)

    def _on_parameters_gradient(self, parameter: Tensor, gradient: Tensor | None) -> None:
        if audit := self._audits.get(parameter):
            audit.add_autograds(gradient)

    def _on_output(
        self, layer: nn.Module, arguments: Any, options: Any, output: Any, is_batch_first: bool
    ) -> Tensor | None:
        x = next(iter((*arguments, *options.values())), None)
        if not (isinstance(x, Tensor) and isinstance(output, Tensor) and output.requires_grad):
            return None
        has_batch = is_batch_first and x.ndim >= layer_gradients.least_rank(layer)
        if has_batch and self._batch is None:
            self._batch = len(x)
        is_aligned, receive = has_batch and len(x) == self._batch, partial(self._receive, layer)
        if isinstance(layer, nn.Embedding) and (x.ndim < 2 or (not is_aligned and len(x) == 1)):
            return self._shared_embedding(x, output, receive, is_aligned)
        if is_aligned:
            taps.tap(x, output, receive)
        else:
            self._skip(
                self._layers[layer].values(),
                f"the first axis of their layer's input, of shape {tuple(x.shape)}, is not the "
                f"batch{f' of {self._batch}' if is_batch_first else ', as batch_first=False says'}",
            )
        return None

    def _shared_embedding(
        self, indices: Tensor, output: Tensor, receive: taps.Receiver, is_aligned: bool
    ) -> Tensor:
        """Indices of shape (T,) or (1, T) may be positions, which are the same in every sample."""
        plain, batch = output.clone(), self._batch
        if is_aligned:
            taps.tap(indices, plain, receive)

        def expanded(other: Tensor) -> Tensor | None:
            extra_axes = other.ndim - output.ndim
            if extra_axes < 0 or len(other) != batch or not (extra_axes or len(output) == 1):
                return None
            shape = len(other), *((1,) * extra_axes + output.shape)[1:]
            copies = output.expand(shape).clone()
            taps.tap(indices.expand(shape[:-1]), copies, receive)
            return copies

        return taps.Broadcastable.of(plain, expanded)

    def _receive(self, layer: nn.Module, x: Tensor, gradient: Tensor) -> None:
        if self._sums is None:
            dtype = torch.float64 if self._is_double else torch.float32
            self._sums = gradient.new_zeros((len(x), self.m), dtype=dtype)
        if len(self._sums) != len(x):
            raise RuntimeError(
                f"got gradients for a batch of {len(x)} on top of some for {len(self._sums)}; "
                "call take() after each batch"
            )
        rule = layer_gradients.rule_for(layer)
        assert rule
        for name, parameter in self._layers[layer].items():
            for gradients in rule(layer, name, x, gradient):
                first = gradients.first_sample if isinstance(gradients, Factors) else 0
                embedded = _embedded(self._operator(parameter), gradients, self._sums.dtype)
                self._sums[first : first + len(embedded)] += embedded.to(self._sums.device)
                if audit := self._audits.get(parameter):
                    audit.add_ours(gradients, gradient.dtype)

    def _operator(self, parameter: Tensor) -> Operator:
        if parameter not in self._operators:
            name, shape = self._names[parameter], tuple(parameter.shape)
            self._operators[parameter] = operator_for(self.m, self.seed, name, shape)
        return self._operators[parameter]


def operator_for(m: int, seed: int, name: str, shape: tuple[int, ...]) -> Operator:
    """docs/reproducibility.md has this rule, which may not change."""
    own_seed = int.from_bytes(hashlib.sha256(f"{seed}/{name}".encode()).digest()[:16], "little")
    if len(shape) > 1:
        return outer_sketch(m, (shape[0], math.prod(shape[1:])), seed=own_seed)
    return sketch(m, max(m, shape[0]), seed=own_seed).columns(0, shape[0])


def _embedded(operator: Operator, gradients: Gradients, dtype: torch.dtype) -> Tensor:
    if isinstance(gradients, Tensor):
        return operator.apply(gradients.flatten(1), dtype=dtype)
    assert isinstance(operator, OuterSketch)
    if isinstance(gradients, Rows):
        return torch_outer.apply_one_hot(operator, *gradients, dtype)
    return operator.apply_outer(gradients.left, gradients.right, dtype=dtype)


def _refuse_batch_statistics(layer: Any, arguments: object) -> None:
    if torch.is_grad_enabled() and (layer.training or layer.running_mean is None):
        raise RuntimeError(
            f"{type(layer).__name__} is using the batch's own statistics, so a sample has no "
            "gradient of its own; call model.eval()"
        )


def _chosen_parameters(model: nn.Module, modules: str | Iterable[str] | None) -> set[Tensor]:
    layers = dict(model.named_modules(remove_duplicate=False))
    names = [""] if modules is None else [modules] if isinstance(modules, str) else list(modules)
    for name in names:
        if not isinstance(name, str) or name not in layers:
            raise ValueError(f"modules must be names from model.named_modules(), got {name!r}")
    return {each for name in names for each in layers[name].parameters()}


def _covered_by(layer: nn.Module, chosen: set[Tensor]) -> dict[str, Tensor]:
    own = layer._parameters if layer_gradients.rule_for(layer) else {}
    return {
        name: each
        for name in ("weight", "bias")
        if (each := own.get(name)) is not None and each in chosen
        if type(each) is nn.Parameter and each.is_floating_point() and each.numel()
    }


def _sequence_first_layers(model: nn.Module) -> set[nn.Module]:
    """Those in torch's own transformer layers, whose batch is by default the second axis."""
    return {
        layer
        for block in model.modules()
        if getattr(getattr(block, "self_attn", None), "batch_first", True) is False
        for layer in block.modules()
    }
