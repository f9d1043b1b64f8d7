"""Each sample's gradient of a layer's parameters, from its input and its output's gradient."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor, nn
from torch.nn import functional

_MOST_UNFOLDED_ENTRIES = 2**24
_BATCH_NORMS = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm
_INSTANCE_NORMS = nn.InstanceNorm1d, nn.InstanceNorm2d, nn.InstanceNorm3d
_RANKS = (nn.Embedding, 1), (nn.Conv2d, 4), *zip(_INSTANCE_NORMS, (3, 4, 5), strict=True)


class Factors(NamedTuple):
    """The gradients left^T right, from tensors of shape (samples, terms, side)."""

    left: Tensor
    right: Tensor
    first_sample: int = 0


class Rows(NamedTuple):
    """Term t of sample b adds values[b, t] to the row indices[b, t]."""

    indices: Tensor
    values: Tensor


# A tensor stands for the gradients themselves, of shape (samples, ...).
Gradients: TypeAlias = "Factors | Rows | Tensor"
# Takes a layer, the name of its parameter, its input, and the gradient of its output.
Rule: TypeAlias = Callable[[nn.Module, str, Tensor, Tensor], Iterator[Gradients]]


def rule_for(layer: nn.Module) -> Rule | None:
    """For its "weight" and its "bias". Classes of transformers are known by name."""
    name = type(layer).__name__
    if isinstance(layer, nn.Linear) or (name == "Conv1D" and hasattr(layer, "nf")):
        return _linear
    if isinstance(layer, nn.Embedding) and not layer.scale_grad_by_freq:
        return _embedding
    if isinstance(layer, nn.Conv2d):
        return _convolution
    if isinstance(layer, (nn.GroupNorm, *_BATCH_NORMS, *_INSTANCE_NORMS)):
        return _norm_of_channels
    return _norm_of_last_axes if isinstance(layer, nn.LayerNorm) or _is_rms_norm(layer) else None


def least_rank(layer: nn.Module) -> int:
    """Of an input that has a batch axis."""
    ranks = (rank for kind, rank in _RANKS if isinstance(layer, kind))
    return next(ranks, 1 + len(getattr(layer, "normalized_shape", [0])))


def is_batch_norm(layer: nn.Module) -> bool:
    return isinstance(layer, _BATCH_NORMS)


def _is_rms_norm(layer: nn.Module) -> bool:
    is_named_so = type(layer).__name__.endswith(("RMSNorm", "T5LayerNorm"))
    return is_named_so and (hasattr(layer, "eps") or hasattr(layer, "variance_epsilon"))


def _as_terms(x: Tensor, last_axes: int = 1) -> Tensor:
    return x.reshape(len(x), math.prod(x.shape[1:-last_axes]), math.prod(x.shape[-last_axes:]))


def _summed(x: Tensor, axis: int) -> Tensor:
    return x.sum(axis, dtype=torch.promote_types(x.dtype, torch.float32))


def _linear(layer: nn.Module, name: str, x: Tensor, gradient: Tensor) -> Iterator[Gradients]:
    if name == "bias":
        yield _summed(_as_terms(gradient), 1)
    elif isinstance(layer, nn.Linear):
        yield Factors(_as_terms(gradient), _as_terms(x))
    else:  # Conv1D stores its weight transposed
        yield Factors(_as_terms(x), _as_terms(gradient))


def _embedding(layer: nn.Module, name: str, x: Tensor, gradient: Tensor) -> Iterator[Gradients]:
    assert isinstance(layer, nn.Embedding)
    indices, values = x.reshape(len(x), -1), _as_terms(gradient)
    if layer.padding_idx is not None:
        values = values.masked_fill((indices == layer.padding_idx)[..., None], 0)
    yield Rows(indices, values)


def _convolution(layer: nn.Module, name: str, x: Tensor, gradient: Tensor) -> Iterator[Gradients]:
    """A convolution is a linear layer on patches, which are unfolded a few samples at a time."""
    assert isinstance(layer, nn.Conv2d)
    gradient = gradient.flatten(2)
    if name == "bias":
        yield _summed(gradient, 2)
        return
    mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode
    per_sample = x.shape[1] * math.prod(layer.kernel_size) * gradient.shape[2]
    step, formed = max(1, _MOST_UNFOLDED_ENTRIES // per_sample), []
    for first in range(0, len(x), step):
        padded = functional.pad(
            x[first : first + step], layer._reversed_padding_repeated_twice, mode
        )
        patches = functional.unfold(padded, layer.kernel_size, layer.dilation, 0, layer.stride)
        if layer.groups == 1:
            yield Factors(gradient[first : first + step].mT, patches.mT, first)
        else:  # each group has patches of its own, and such a weight is small
            dtype = torch.promote_types(gradient.dtype, torch.float32)
            pair = gradient[first : first + step], patches
            left, right = (each.unflatten(1, (layer.groups, -1)).to(dtype) for each in pair)
            formed.append(left @ right.mT)
    if formed:
        yield torch.cat(formed)


def _norm_of_last_axes(
    layer: nn.Module, name: str, x: Tensor, gradient: Tensor
) -> Iterator[Gradients]:
    shape = tuple(layer.get_parameter(name).shape)
    if name == "weight":
        eps = getattr(layer, "variance_epsilon", None) or layer.eps
        eps = torch.finfo(x.dtype).eps if eps is None else eps
        normalise = (
            functional.layer_norm if isinstance(layer, nn.LayerNorm) else functional.rms_norm
        )
        x = x.to(torch.promote_types(x.dtype, torch.float32))
        gradient = normalise(x, shape, eps=eps).mul_(gradient)  # type: ignore[arg-type]
    yield _summed(_as_terms(gradient, len(shape)), 1)


def _norm_of_channels(
    layer: nn.Module, name: str, x: Tensor, gradient: Tensor
) -> Iterator[Gradients]:
    if name == "weight":
        gradient = _normalised(layer, x.to(torch.promote_types(x.dtype, torch.float32))) * gradient
    yield _summed(gradient.reshape(*gradient.shape[:2], -1), 2)


def _normalised(layer: nn.Module, x: Tensor) -> Tensor:
    if isinstance(layer, nn.GroupNorm):
        return functional.group_norm(x, layer.num_groups, eps=layer.eps)
    assert isinstance(layer, nn.modules.batchnorm._NormBase)
    if layer.running_mean is None or layer.running_var is None or layer.training:
        return functional.instance_norm(x, eps=layer.eps)  # a batch norm would have been refused
    statistics = layer.running_mean.to(x.dtype), layer.running_var.to(x.dtype)
    return functional.batch_norm(x, *statistics, eps=layer.eps)
