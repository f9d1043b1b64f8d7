"""Checks that the samples' gradients of a parameter add up to the one that autograd found.

They do not if the parameter is also used outside its layer, or if a subclass computes something
else than its base. A few columns are compared, which costs little beside the backward pass.
"""

from __future__ import annotations

import torch
from torch import Tensor

from fastjl.torch.layer_gradients import Factors, Gradients, Rows

_COLUMNS, _MOST_ROWS = 8, 2**16  # later rows are added to the first, so a huge table costs no more
_TOLERATED_ROUNDINGS, _LEAST_TOLERANCE = 8, 0.01  # the second allows for TF32 products


class Audit:
    def __init__(self, parameter: Tensor) -> None:
        self.sides = len(parameter), parameter[0].numel()
        self.columns = slice(None, None, max(1, self.sides[1] // _COLUMNS))
        self.difference: Tensor | None = None
        self.size: Tensor | float = 0.0  # of the terms, which sets that of their rounding errors
        self.tolerance, self.has_autograds = _LEAST_TOLERANCE, False

    def add_autograds(self, gradient: Tensor | None) -> None:
        if gradient is None:
            return
        self.has_autograds, gradient = True, gradient.detach()
        if gradient.is_sparse:
            self._add(-gradient._values()[:, self.columns], gradient._indices()[0])
        else:
            self._add(-gradient.reshape(self.sides)[:, self.columns])

    def add_ours(self, gradients: Gradients, precision: torch.dtype) -> None:
        self.tolerance = max(self.tolerance, _TOLERATED_ROUNDINGS * torch.finfo(precision).eps)
        if isinstance(gradients, Rows):
            terms = gradients.values[..., self.columns].flatten(0, 1).float()
            self._add(terms, gradients.indices.flatten())
        else:
            terms = self._by_sample(gradients).float()
            self._add(terms.sum(0))
        self.size = self.size + terms.norm()

    def _by_sample(self, gradients: Factors | Tensor) -> Tensor:
        if isinstance(gradients, Tensor):
            return gradients.reshape(-1, *self.sides)[..., self.columns]
        left, right = gradients.left, gradients.right[..., self.columns]
        dtype = torch.promote_types(left.dtype, right.dtype) if left.itemsize > 2 else left.dtype
        return (right.to(dtype).mT @ left.to(dtype)).mT

    def _add(self, terms: Tensor, rows: Tensor | None = None) -> None:
        if self.difference is None:
            shape = min(self.sides[0], _MOST_ROWS), terms.shape[1]
            self.difference = terms.new_zeros(shape, dtype=torch.float32)
        rows = torch.arange(len(terms), device=terms.device) if rows is None else rows
        self.difference.index_add_(0, rows % _MOST_ROWS, terms.float())

    def fails(self, noise: float) -> bool:
        """`noise` is a difference too small to matter in any parameter."""
        if not self.has_autograds or self.difference is None:
            return False
        return bool(self.difference.norm() > self.tolerance * (self.size + noise))
