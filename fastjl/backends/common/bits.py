"""Bit arithmetic that the back ends share."""

import numpy as np
from numpy.typing import NDArray


def power_from(value: int) -> int:
    """The least power of two from `value` up."""
    return 1 << (value - 1).bit_length()


def parity(values: NDArray[np.int64]) -> NDArray[np.int64]:
    """1 where a value has an odd number of set bits. Entry (i, j) of H is -1 to that of i & j."""
    for shift in (32, 16, 8, 4, 2, 1):
        values = values ^ (values >> shift)
    return values & 1
