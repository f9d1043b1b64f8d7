"""`fastjl.sketch` in the form that TRAK expects of a projector."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor

from fastjl import checks
from fastjl.families.sketch import sketch
from fastjl.operators.operator import Operator
from fastjl.streams import Seed, resolve_seed
from fastjl.torch.calls.runner import summed_in

_SEED_BITS = 64  # the rest of the operator's seed is the model's number


class GradientProjector:
    """Projects per-sample gradients for TRAK, with an independent `sketch` for each model.

    Pass it as `TRAKer(..., projector=...)`. It needs neither TRAK nor a stored matrix.

    Parameters
    ----------
    grad_dim : int
        The numbers in one sample's gradient.
    proj_dim : int
        The length of its projection.
    seed : int, Generator, RandomState or None
        An integer under 2**64 always gives the same matrices. Otherwise one is drawn.
    proj_type : str, optional
        Taken for TRAK's sake. Whichever dense matrix it names, the sketch stands in for it, and
        the attribute is "fastjl.sketch". So TRAK refuses to mix in another projector's results.
    device : str or torch.device, optional
        Where results go. By default they stay with the gradients, which is where they are computed.
    dtype : torch.dtype, optional
        The type of the results: by default float32, or float64 for gradients in float64.
    block_size, max_batch_size, model_id : int, optional
        Taken for TRAK's sake, and not needed.

    Notes
    -----
    TRAK expects entries of unit variance. So the matrix of a model is::

        sqrt(proj_dim) * fastjl.sketch(proj_dim, grad_dim, seed=seed + 2**64 * model_id)

    Gradients that are shorter than `proj_dim` are padded with zeros.

    Examples
    --------
    >>> import torch, fastjl.torch
    >>> gradients = {"weight": torch.ones(8, 30, 100), "bias": torch.ones(8, 30)}
    >>> fastjl.torch.GradientProjector(3030, 512).project(gradients, model_id=0).shape
    torch.Size([8, 512])
    """

    # Pickles may lack these, and hold a `_latest` whose operator is already scaled.
    _sketches: Mapping[int, Operator] = MappingProxyType({})  # TRAK takes one model at a time
    _gpus_used: frozenset[torch.device] = frozenset()

    def __init__(
        self,
        grad_dim: int,
        proj_dim: int,
        seed: Seed = 0,
        proj_type: str | None = None,
        device: str | torch.device | None = None,
        *,
        dtype: torch.dtype | None = None,
        block_size: int | None = None,
        max_batch_size: int | None = None,
        model_id: int | None = None,
    ) -> None:
        self.grad_dim = checks.integer("grad_dim", grad_dim, high=checks.MAX_COLUMNS)
        self.proj_dim = checks.integer("proj_dim", proj_dim, high=checks.MAX_ROWS)
        self.seed = checks.integer("seed", resolve_seed(seed), 0, 2**_SEED_BITS - 1)
        self.proj_type = "fastjl.sketch"
        if proj_type is not None:
            checks.choice("proj_type", proj_type, ("normal", "rademacher", self.proj_type))
        if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
            raise TypeError(f"dtype must be one of torch's real floating types, got {dtype}")
        self.device, self.dtype = None if device is None else torch.device(device), dtype

    def project(
        self, grads: Tensor | Sequence[Tensor] | Mapping[Any, Tensor], model_id: int
    ) -> Tensor:
        """Project a batch of gradients with one model's matrix.

        Parameters
        ----------
        grads : tensor, or a dict or sequence of them
            Each of shape (batch, ...), with `grad_dim` numbers per sample in all.
        model_id : int
            Which matrix to use, from 0 up.

        Returns
        -------
        tensor
            Of shape (batch, proj_dim).
        """
        operator = self._operator(checks.integer("model_id", model_id, 0, 2**_SEED_BITS - 1))
        parts = [grads] if isinstance(grads, Tensor) else grads
        sums: Tensor = operator.apply_parts(parts, dtype=self.dtype and summed_in(self.dtype))
        if sums.is_cuda:
            self._gpus_used = self._gpus_used | {sums.device}
        return sums.mul_(math.sqrt(self.proj_dim)).to(self.device, self.dtype)

    def free_memory(self) -> None:
        """Drop the tables, and give unused GPU memory back. The next call builds them again."""
        self._sketches = {}
        if cupy := sys.modules.get("cupy"):
            for device in self._gpus_used:
                with torch.cuda.device(device):
                    cupy.get_default_memory_pool().free_all_blocks()
                    torch.cuda.empty_cache()
        self._gpus_used = frozenset()

    def _operator(self, model_id: int) -> Operator:
        if (operator := self._sketches.get(model_id)) is None:
            m, n, seed = self.proj_dim, self.grad_dim, self.seed + (model_id << _SEED_BITS)
            operator = sketch(m, max(m, n), seed=seed).columns(0, n)
            self._sketches = {model_id: operator}
        return operator
