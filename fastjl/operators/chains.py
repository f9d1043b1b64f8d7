"""Keeps long sums and products of operators shallow, or Python's stack would overflow on them."""

from collections.abc import Callable
from typing import Any, TypeVar

Operand = TypeVar("Operand")

_MOST_KEPT_AS_WRITTEN = 32


def joined(
    combine: Callable[[Operand, Operand], Operand], left: Operand, right: Operand
) -> Operand:
    """combine(left, right), where `combine` is associative, and its name is its result's kind.

    The end of a deep chain is regrouped as a binary counter carries: two equal groups become one.
    """
    if ends := _deep_chain(combine, left):
        rest, last = ends
        if _depth(last) <= _depth(right) < _depth(rest):
            return joined(combine, rest, combine(last, right))
    if ends := _deep_chain(combine, right):
        first, rest = ends
        if _depth(first) <= _depth(left) < _depth(rest):
            return joined(combine, combine(left, first), rest)
    return combine(left, right)


def _deep_chain(combine: Callable[..., object], operator: Any) -> tuple[Any, Any] | None:
    recipe = operator._recipe
    if _depth(operator) < _MOST_KEPT_AS_WRITTEN or recipe.kind != combine.__name__:
        return None
    return recipe.parameters["left"], recipe.parameters["right"]


def _depth(operator: Any) -> int:
    return operator._map.depth
