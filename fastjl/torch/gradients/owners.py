"""Which sample each row of a gradient belongs to."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Owners:
    """The rows are in plain order: equally many for each sample, one sample after another."""

    samples: int
    axes: int  # how many leading axes count the rows

    def grouped(self, x: Tensor) -> Tensor:
        """The rows of x in the shape (samples, terms, ...), padded with zeros."""
        terms = math.prod(x.shape[: self.axes]) // self.samples
        return x.reshape(self.samples, terms, *x.shape[self.axes :])

    def only(self, sample: int, x: Tensor) -> Tensor:
        """x with zeros in the rows of all other samples."""
        leading = x.shape[: self.axes]
        is_own = self._of_rows(math.prod(leading), x.device) == sample
        return x.where(is_own.view((*leading, *[1] * (x.ndim - self.axes))), 0)

    def _of_rows(self, rows: int, device: torch.device) -> Tensor:
        return torch.arange(rows, device=device) // max(1, rows // self.samples)


@dataclass(frozen=True, eq=False)
class Scattered(Owners):
    """The rows are in any order."""

    of_rows: Tensor  # a row of zeros has the owner `samples`, which is nobody
    counts: Tensor  # of each sample's rows
    most: int  # of those counts

    def grouped(self, x: Tensor) -> Tensor:
        rows, is_padding = self._places
        found = x.flatten(0, self.axes - 1)[rows]
        return found.masked_fill_(is_padding.view(*rows.shape, *[1] * (found.ndim - 2)), 0)

    @cached_property
    def _places(self) -> tuple[Tensor, Tensor]:
        """A sample's rows keep their order."""
        terms = torch.arange(self.most, device=self.counts.device)
        is_padding = terms >= self.counts[:, None]
        places = (self.counts.cumsum(0) - self.counts)[:, None] + terms
        return self.of_rows.argsort(stable=True)[places.masked_fill(is_padding, 0)], is_padding

    def _of_rows(self, rows: int, device: torch.device) -> Tensor:
        return self.of_rows
