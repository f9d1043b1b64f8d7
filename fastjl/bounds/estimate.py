"""The result of a theorem with unspecified constants, and the checks that the bounds share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from fastjl import checks

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Estimate:
    """A row count for the constants that the caller chose. It is not a guarantee.

    Attributes
    ----------
    rows : int
        The number of rows, m.
    source : str
        The theorem.
    unmet : tuple of str
        Its hypotheses that fail for these arguments.
    inner_rows : int or None
        m1 of E = BC, where the theorem gives it.
    """

    rows: int
    source: str
    unmet: tuple[str, ...] = ()
    inner_rows: int | None = None

    def __str__(self) -> str:
        text = f"{self.rows} rows by {self.source} with the chosen constants; not a guarantee"
        return text + "".join(f"; requires {hypothesis}" for hypothesis in self.unmet)


def estimate(rows: float, source: str, hypotheses: dict[str, bool] | None = None) -> Estimate:
    unmet = tuple(text for text, holds in (hypotheses or {}).items() if not holds)
    return Estimate(max(1, math.ceil(rows)), source, unmet)


def with_python_numbers(bound: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """NumPy's scalars would keep a formula in float32, or wrap around as integers."""

    def plain(value: Any) -> Any:
        return value.item() if isinstance(value, np.number) else value

    @wraps(bound)
    def converting(*arguments: Any, **options: Any) -> Any:
        return bound(*map(plain, arguments), **{name: plain(x) for name, x in options.items()})

    return converting


def check_fractions(**values: float) -> None:
    for name, value in values.items():
        checks.real(name, value, 0, 1)


def check_positive(**values: float) -> None:
    for name, value in values.items():
        checks.real(name, value)


def check_counts(**values: int) -> None:
    for name, value in values.items():
        checks.integer(name, value)
