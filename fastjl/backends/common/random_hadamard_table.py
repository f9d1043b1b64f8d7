"""The factors of `fastjl.random_hadamard`, in the form that every back end takes them.

docs/reproducibility.md gives the same formulas. They fix each seed's matrix, so none may change.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.common.tables import Square
from fastjl.streams import Stream

MOST_ODD_PART = 255
# The orders of F that are Hadamard matrices, each with the prime of Paley's construction. A larger
# one would cost as much as all of `rotation`.
_PALEY_PRIMES = {12: 11, 20: 19, 28: 13, 36: 17}


def odd_part(n: int) -> int:
    return n // (n & -n)


@dataclass(frozen=True, eq=False)
class RandomHadamard(Square):
    """kron(F, H) @ diag(signs) / sqrt(n). F has `order` rows, and H has `block`."""

    signs: Stream
    works_in_place = can_round = True

    @property
    def order(self) -> int:
        odd = odd_part(self.n)
        return 4 * odd if self.n % 4 == 0 and 4 * odd in _PALEY_PRIMES else odd

    @property
    def block(self) -> int:
        return self.n // self.order

    def factor(self) -> NDArray[np.float64]:
        """F. Its rows are orthogonal, and have the squared length `order`."""
        return _hartley(self.order) if self.order % 2 else paley(_PALEY_PRIMES[self.order])

    def packed_signs(self) -> NDArray[np.uint8]:
        return self.signs.packed_bits(0, self.n)


def _hartley(order: int) -> NDArray[np.float64]:
    angles = np.outer(range(order), range(order)) % order * (2 * np.pi / order)
    return np.cos(angles) + np.sin(angles)


def paley(prime: int) -> NDArray[np.float64]:
    """A Hadamard matrix of order p + 1 if p + 1 is a multiple of 4, and else of twice that."""
    index, character = np.arange(prime), np.full(prime, -1.0)
    character[index**2 % prime], character[0] = 1, 0
    conference = np.zeros((prime + 1, prime + 1))
    conference[1:, 1:] = character[(index[:, None] - index) % prime]
    conference[0, 1:], conference[1:, 0] = 1, character[-1]
    identity = np.eye(prime + 1)
    if prime % 4 == 3:
        return conference + identity
    return np.kron(conference, [[1, 1], [1, -1]]) + np.kron(identity, [[1, -1], [-1, -1]])
