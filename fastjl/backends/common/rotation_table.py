"""The steps of `fastjl.rotation`, in the form that every back end takes them.

docs/reproducibility.md gives the same formulas. They fix each seed's matrix, so none may change.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.common.tables import Square
from fastjl.streams import Stream

LEAST_WINDOW = 64


@dataclass(frozen=True, eq=False)
class Rotation(Square):
    """Signed Hadamard transforms of the first and the last `window` numbers, in rounds.

    Between rounds, x[i] and x[window + i] are mixed by the matrix [[c, s], [s, -c]] of `mixing`.
    """

    signs: Stream
    works_in_place = can_round = True

    @property
    def window(self) -> int:
        return 1 << self.n.bit_length() - 1

    @property
    def starts(self) -> list[int]:
        """Of each transform's window. Windows that overlap much mix well enough in three rounds."""
        rest = self.n - self.window
        if not rest:
            return [0] * 4
        return [0, rest, rest, 0, 0, rest, rest, 0][: 6 if 8 * rest <= 3 * self.window else 8]

    @property
    def mixing(self) -> tuple[float, float]:
        """c and s. They give the numbers outside the last window their even share of the energy."""
        return math.sqrt((self.n - self.window) / self.n), math.sqrt(self.window / self.n)

    def packed_signs(self) -> NDArray[np.uint8]:
        """A bit for each number of each window in turn."""
        return self.signs.packed_bits(0, len(self.starts) * self.window)
