"""Argument checks that name what was given and what was expected."""

import math
import numbers
import operator
import reprlib
from collections.abc import Collection
from typing import TypeVar

import numpy as np

Word = TypeVar("Word", bound=str)

MAX_ROWS = 2**28
MAX_COLUMNS = 2**48
_BOOLEANS = bool, np.bool_  # torch.compile 2.8 cannot trace `|` on these


def integer(name: str, value: object, low: int = 1, high: int | None = None) -> int:
    if isinstance(value, _BOOLEANS) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {described(value)}")
    result = operator.index(value)
    if result < low:
        raise ValueError(f"{name} must be at least {low}, got {_number(result)}")
    if high is not None and result > high:
        raise ValueError(f"{name} must be at most {_number(high)}, got {_number(result)}")
    return result


def shape(
    m: object, n: object, most_columns: int = MAX_COLUMNS, most_rows: int = MAX_ROWS
) -> tuple[int, int]:
    rows, columns = integer("m", m), integer("n", n, high=most_columns)
    if rows > columns:
        raise ValueError(
            f"m must not exceed n, got m={_number(rows)} and n={columns}: "
            "the order is (m, n), the embedding's length first. If m came from min_dim, these "
            "vectors are already shorter than its eps needs: keep them as they are, or allow a "
            "larger eps"
        )
    return integer("m", rows, high=most_rows), columns


def real(
    name: str, value: object, low: float = 0.0, high: float = math.inf, *, closed: str = ""
) -> float:
    """A number between `low` and `high`. `closed` holds "[" or "]" to admit that end."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {described(value)}")
    result = float(value)
    left, right = "[" if "[" in closed else "(", "]" if "]" in closed else ")"
    if not (low < result < high or (result, left) == (low, "[") or (result, right) == (high, "]")):
        raise ValueError(f"{name} must lie in {left}{low:g}, {high:g}{right}, got {result!r}")
    return result


def choice(name: str, value: object, options: Collection[Word]) -> Word:
    for option in options:
        if isinstance(value, str) and value == option:
            return option
    listed = ", ".join(map(repr, options))
    raise ValueError(f"{name} must be one of {listed}, got {reprlib.repr(value)}")


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {described(value)}")
    return bool(value)


def described(value: object) -> str:
    return f"{reprlib.repr(value)} of type {type(value).__name__}"


def _number(value: int) -> str:
    if value > 2**16 and value & (value - 1) == 0:
        return f"2**{value.bit_length() - 1}"
    return str(value) if value.bit_length() <= 200 else f"a number of {value.bit_length()} bits"
