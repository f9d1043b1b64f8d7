"""Gives each parameter its operator, and applies that to the preconditioned gradients."""

from __future__ import annotations

import hashlib
import math
from typing import Any, TypeAlias

import torch
from torch import Tensor

from fastjl import checks
from fastjl.families.outer_sketch import OuterSketch, outer_sketch
from fastjl.families.sketch import sketch
from fastjl.operators.operator import Operator
from fastjl.torch.calls import outer
from fastjl.torch.gradients.forms import Factors, PerSample, TableRows

Preconditioner: TypeAlias = "tuple[Tensor | None, Tensor | None]"  # P and Q


def operator_for(m: int, seed: int, name: str, shape: tuple[int, ...]) -> Operator:
    """docs/reproducibility.md has this rule, which may not change."""
    own_seed = int.from_bytes(hashlib.sha256(f"{seed}/{name}".encode()).digest()[:16], "little")
    if len(shape) > 1:
        return outer_sketch(m, _sides(shape), seed=own_seed)
    return sketch(m, max(m, n := math.prod(shape)), seed=own_seed).columns(0, n)


def _sides(shape: tuple[int, ...]) -> tuple[int, int]:
    return math.prod(shape[:1]), math.prod(shape[1:])


class Embedder:
    def __init__(self, m: int, seed: int, preconditioners: dict[str, Preconditioner]) -> None:
        self.m, self.seed, self._preconditioners = m, seed, preconditioners
        self._operators: dict[tuple[str, tuple[int, ...]], Operator] = {}

    def embedded(
        self, name: str, shape: tuple[int, ...], gradients: PerSample, dtype: torch.dtype
    ) -> Tensor:
        if (operator := self._operators.get((name, shape))) is None:
            operator = self._operators[name, shape] = operator_for(self.m, self.seed, name, shape)
        if pair := self._preconditioners.get(name):
            gradients = _preconditioned(gradients, _sides(shape), pair, dtype)
        if isinstance(gradients, Tensor):
            return operator.apply(gradients.reshape(len(gradients), -1), dtype=dtype)
        assert isinstance(operator, OuterSketch)
        if isinstance(gradients, TableRows):
            return outer.apply_one_hot(operator, *gradients, dtype)
        return operator.apply_outer(*gradients, dtype=dtype)


def _preconditioned(
    gradients: PerSample, sides: tuple[int, int], pair: Preconditioner, dtype: torch.dtype
) -> PerSample:
    def times(x: Tensor, factor: Tensor | None) -> Tensor:
        if factor is None:
            return x
        x, factor = x.to(dtype), factor.to(x.device, dtype)
        return x * factor if factor.ndim == 1 else x @ factor

    P, Q = pair
    transposed = None if P is None else P.t()
    if isinstance(gradients, Tensor):
        return times(times(gradients.reshape(-1, *sides), Q).mT, transposed).mT
    if isinstance(gradients, Factors):
        return Factors(times(gradients.left, transposed), times(gradients.right, Q))
    indices, values = gradients.indices, times(gradients.values, Q)
    if transposed is None:
        return TableRows(indices, values)
    picked = transposed.to(indices.device)[indices].to(dtype)
    if transposed.ndim == 1:
        return TableRows(indices, values * picked[..., None])
    return Factors(picked, values)


def checked_preconditioner(name: str, parameter: Tensor, given: Any) -> Preconditioner:
    is_vector, is_pair = parameter.ndim < 2, isinstance(given, tuple | list) and len(given) == 2
    if not (is_pair or is_vector):
        raise TypeError(
            f"precondition[{name!r}] must be a pair (P, Q), got {checks.described(given)}"
        )
    P, Q = given if is_pair else (given, None)
    if is_vector and Q is not None:
        raise ValueError(f"{name} is a vector, so precondition[{name!r}] takes P alone")
    rows, columns = _sides(tuple(parameter.shape))
    return (
        _checked_factor(f"P of precondition[{name!r}]", P, rows, parameter.device),
        _checked_factor(f"Q of precondition[{name!r}]", Q, columns, parameter.device),
    )


def _checked_factor(what: str, given: Any, side: int, device: torch.device) -> Tensor | None:
    if given is None:
        return None
    if not (isinstance(given, Tensor) or hasattr(given, "__array__")):
        raise TypeError(f"{what} must be a tensor, an array or None, got {checks.described(given)}")
    factor = (given if isinstance(given, Tensor) else torch.tensor(given)).detach()
    if factor.shape not in ((side,), (side, side)):
        raise ValueError(
            f"{what} has the shape {tuple(factor.shape)}; expected ({side}, {side}), or ({side},) "
            "for a diagonal"
        )
    if factor.is_complex() or not (factor := factor.to_dense()).isfinite().all():
        raise ValueError(f"{what} must hold finite real numbers")
    return factor.to(device)
