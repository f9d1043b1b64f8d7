"""Each sample's gradient of a parameter, from the gradient of an operation that uses it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.nn import functional

from fastjl.torch.gradients.forms import Factors, PerSample, TableRows
from fastjl.torch.gradients.nodes import Node, forms_of, kind_of, saved, setting, variable_of
from fastjl.torch.gradients.owners import Owners

_MOST_FORMED_ENTRIES = 2**22
_RESHAPES = {"View", "UnsafeView", "ReshapeAlias", "Unsqueeze", "Squeeze", "SqueezeBackward1"}
_TRANSPOSES = {"T", "Transpose", "Permute"}
_BATCH_NORMS = {"NativeBatchNorm", "CudnnBatchNorm"}


class Operand(NamedTuple):
    """A parameter as an operation gets it: perhaps cast, shifted, and transposed or reshaped."""

    leaf: Node
    shape: tuple[int, ...]
    is_transposed: bool
    is_reshaped: bool


class Use(NamedTuple):
    node: Node
    operand: Operand
    gradient: Tensor  # of the operation's output
    owners: Owners


# It yields the gradients of all samples at once, or of a few after another.
Rule: TypeAlias = Callable[[Use], Iterator[PerSample]]


class Site(NamedTuple):
    """A place where a rule applies, if the rows of the gradient have owners."""

    operand: Operand
    rule: Rule
    axes: int  # at most so many leading axes may count those rows


def operand_at(node: Node) -> Operand | None:
    """The node's output as an operand, if it is one."""
    if variable_of(node) is not None:
        return Operand(node, forms_of(node)[0].shape, False, False)
    kind, edges = kind_of(node), node.next_functions
    is_shift = kind == "Add" and edges[1][0] is None
    if not (is_shift or kind == "ToCopy" or kind in _TRANSPOSES | _RESHAPES):
        return None
    if not (given := operand_at(edges[0][0])):
        return None
    shape = forms_of(node)[0].shape
    if kind in _RESHAPES:
        return None if given.is_transposed else given._replace(shape=shape, is_reshaped=True)
    if kind in _TRANSPOSES:
        is_plain = not given.is_reshaped and _swaps_last_axes(node, len(shape))
        return Operand(given.leaf, shape, not given.is_transposed, False) if is_plain else None
    return given if shape == given.shape else None


def _swaps_last_axes(node: Node, rank: int) -> bool:
    if order := setting(node, "dims"):
        moved = [axis for place, axis in enumerate(order) if _axis(axis, rank) != place]
    else:
        moved = [setting(node, "dim0", 0), setting(node, "dim1", 1)]
    return rank > 1 and {_axis(axis, rank) for axis in moved} == {rank - 2, rank - 1}


def _axis(unsigned: int, rank: int) -> int:
    """A node gives a negative axis modulo 2^64."""
    return (unsigned + rank) % 2**64 % max(1, rank)


def site_at(node: Node, slot: int, operand: Operand) -> Site | None:
    shape, dtype = forms_of(node)[0]
    if not dtype.is_floating_point or any(setting(node, n, 1) != 1 for n in ("alpha", "beta")):
        return None
    kind, rank = kind_of(node), len(shape)
    is_whole = not operand.is_reshaped
    rule: Rule
    match kind, slot:
        case ("Mm", 1) | ("Addmm", 2) if is_whole:
            rule, axes = partial(_product, "self" if slot == 1 else "mat1"), 1
        case "GroupedMm", 1 if is_whole and (rank, len(operand.shape)) == (2, 3):
            rule, axes = _experts, 1
        case "Embedding", 0 if is_whole and not operand.is_transposed:
            rule, axes = _embedding, 0 if setting(node, "scale_grad_by_freq") else rank - 1
        case "Convolution", 1:
            rule, axes = _convolution, 1
        case ("Addmm", 0) | ("Add" | "Expand", _) | ("NativeLayerNorm", 2):
            rule, axes = _term, _broadcast_axes(operand.shape, shape)
        case "Mul", _:
            factor = partial(saved, name="self" if slot else "other")
            rule, axes = partial(_term, factor=factor), _broadcast_axes(operand.shape, shape)
        case "NativeLayerNorm" | "FusedRmsNorm", 1:
            rule, axes = partial(_term, factor=_normalised), rank - len(operand.shape)
        case "NativeGroupNorm", 1:
            rule, axes = partial(_term, factor=_normalised_groups, is_channels=True), 1
        case "Convolution" | "NativeGroupNorm", 2:
            rule, axes = partial(_term, is_channels=True), 1
        case _, 1 if kind in _BATCH_NORMS and not setting(node, "training"):
            rule, axes = partial(_term, factor=_normalised_channels, is_channels=True), 1
        case _, 2 if kind in _BATCH_NORMS:
            rule, axes = partial(_term, is_channels=True), 1
        case _:
            return None
    return Site(operand, rule, axes) if axes else None


def uses_batch_statistics(node: Node) -> bool:
    """An instance norm is a batch norm of a batch of one."""
    is_training = kind_of(node) in _BATCH_NORMS and setting(node, "training")
    return is_training and forms_of(node)[0].shape[0] > 1


def _broadcast_axes(operand: tuple[int, ...], result: tuple[int, ...]) -> int:
    """Along how many leading axes the operand is repeated."""
    aligned = _aligned(operand, len(result))
    return next((axis for axis, length in enumerate(aligned) if length != 1), len(result))


def _aligned(shape: tuple[int, ...], rank: int) -> tuple[int, ...]:
    return (1,) * (rank - len(shape)) + shape


def _widened(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float32))


def _as_parameter(formed: Tensor, operand: Operand) -> Tensor:
    formed = formed.reshape((-1, *operand.shape))
    return formed.mT if operand.is_transposed else formed


def _product(name: str, use: Use) -> Iterator[PerSample]:
    pair = use.owners.grouped(saved(use.node, name)), use.owners.grouped(use.gradient)
    yield Factors(*(pair[::-1] if use.operand.is_transposed else pair))


def _experts(use: Use) -> Iterator[PerSample]:
    """The rows are sorted by expert, and so are those of each sample."""
    ends, grouped = saved(use.node, "offs"), use.owners.grouped
    numbers = torch.arange(1, len(use.gradient) + 1, device=ends.device)  # 0 is for padding
    pair = grouped(saved(use.node, "self")), grouped(use.gradient)
    left, right = pair[::-1] if use.operand.is_transposed else pair
    for sample, rows in enumerate(grouped(numbers)):
        own_ends = ((rows > 0) & (rows <= ends[:, None])).sum(1, dtype=torch.int32)
        own_left, own_right = left[sample].contiguous(), right[sample].contiguous()
        yield torch._grouped_mm(own_left.T, own_right, own_ends)[None]


def _embedding(use: Use) -> Iterator[PerSample]:
    indices, values = map(use.owners.grouped, (saved(use.node, "indices"), use.gradient))
    if (padding := setting(use.node, "padding_idx")) in range(use.operand.shape[0]):
        values = values.masked_fill((indices == padding)[..., None], 0)
    yield TableRows(indices, values)


def _convolution(use: Use) -> Iterator[PerSample]:
    """A few samples at a time are the groups of one convolution. Unfolding patches is slower."""
    node, shape = use.node, use.operand.shape
    names = "stride", "padding", "dilation", "transposed", "output_padding"
    pair = use.owners.grouped(use.gradient), use.owners.grouped(saved(node, "input"))
    step = max(1, _MOST_FORMED_ENTRIES // math.prod(shape))
    for gradient, x in zip(*(each.split(step) for each in pair), strict=True):
        _, formed, _ = torch.ops.aten.convolution_backward(
            *(each.transpose(0, 1).flatten(1, 2) for each in (gradient, x)),
            x.new_empty(len(x) * shape[0], *shape[1:]),  # of which only the shape is used
            None,
            *(setting(node, name) for name in names),
            len(x) * setting(node, "groups"),
            (False, True, False),
        )
        yield _as_parameter(formed, use.operand)


def _term(
    use: Use, factor: Callable[[Node], Tensor] | None = None, is_channels: bool = False
) -> Iterator[PerSample]:
    """The operand is broadcast, multiplied by the factor, and added to the output."""
    terms, shape = use.gradient, use.operand.shape
    if factor:
        terms = terms * factor(use.node)
    if is_channels:
        shape += (1,) * (terms.ndim - 2)
    lengths = _aligned(shape, terms.ndim)[use.owners.axes :]
    axes = [1, *(2 + axis for axis, length in enumerate(lengths) if length == 1)]
    dtype = torch.promote_types(terms.dtype, torch.float32)
    yield _as_parameter(use.owners.grouped(terms).sum(axes, dtype=dtype), use.operand)


def _normalised(node: Node) -> Tensor:
    x = _widened(saved(node, "input"))
    if kind_of(node) == "FusedRmsNorm":
        return x * saved(node, "result1")
    return (x - saved(node, "result1")).mul_(saved(node, "result2"))


def _normalised_groups(node: Node) -> Tensor:
    x, mean, scale = (_widened(saved(node, name)) for name in ("input", "result1", "result2"))
    groups = x.reshape(len(x), setting(node, "group"), -1)
    return (groups - mean[..., None]).mul_(scale[..., None]).view_as(x)


def _normalised_channels(node: Node) -> Tensor:
    names = "input", "running_mean", "running_var"
    x, mean, variance = (_widened(saved(node, name)) for name in names)
    return functional.batch_norm(
        x, mean, variance, eps=setting(node, "eps", setting(node, "epsilon"))
    )
