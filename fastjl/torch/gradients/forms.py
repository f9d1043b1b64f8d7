"""The forms in which the samples' gradients of one parameter are handed on."""

from typing import NamedTuple, TypeAlias

from torch import Tensor


class Factors(NamedTuple):
    """The gradients left^T right, from tensors of shape (samples, terms, side)."""

    left: Tensor
    right: Tensor


class TableRows(NamedTuple):
    """Term t of sample b adds values[b, t] to the row indices[b, t]."""

    indices: Tensor
    values: Tensor


# A tensor stands for the gradients themselves, of shape (samples, ...).
PerSample: TypeAlias = "Factors | TableRows | Tensor"
