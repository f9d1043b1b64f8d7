"""Lets a call that was made before skip its checks and its planning.

A GPU reads a typical batch in tens of microseconds, which the general route would take in Python.
"""

from collections.abc import Callable, Hashable

from fastjl.backends.dtypes import Array

# From the input and `out`, which may be None, to the result. None means: take the general route.
Repeat = Callable[[Array, Array], "Array | None"]

_MOST_REMEMBERED = 64


class Repeats:
    """One map's earlier calls on CuPy arrays, by everything that their plans depend on."""

    def __init__(self) -> None:
        self.array_type: type | None = None
        self._calls: dict[Hashable, Repeat] = {}

    def run(self, x: Array, axis: int, out: Array = None) -> "Array | None":
        """`x` has `array_type`, and `out` too unless it is None."""
        repeat = self._calls.get((_form(x), axis, None if out is None else _form(out)))
        return repeat(x, out) if repeat else None

    def remember(self, x: Array, axis: int, out: Array, repeat: Repeat) -> None:
        if len(self._calls) >= _MOST_REMEMBERED:
            self._calls.clear()
        for spelling in (axis, axis - x.ndim):
            self._calls[_form(x), spelling, None if out is None else _form(out)] = repeat
        self.array_type = type(x)


def _form(x: Array) -> Hashable:
    data = x.data
    return x.shape, x.strides, x.dtype, data.ptr % 16, data.device_id
