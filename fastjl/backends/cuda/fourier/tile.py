"""The shapes that a DCT or DFT tile can take. kernels/cuda/fourier/tile.cuh explains them."""

from collections.abc import Iterator
from typing import NamedTuple

from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import DType
from fastjl.backends.cuda.common.entries import Integers

_SIZES = ((32, 8), (16, 16), (16, 8), (8, 8))  # radix and lanes
_MOST_BYTES_PER_COMPONENT = 128  # 32 points in double precision would spill
# Instructions, counted on the virtual GPU: per element for loading and transforming, per thread and
# step, and per kept row for each subsequence and for each step.
_PER_ELEMENT, _PER_THREAD, _PER_TERM, _PER_TWIDDLE = 20, 100, 5, 60


class Tile(NamedTuple):
    real: DType
    radix: int
    lanes: int
    across_rows: bool

    @property
    def threads(self) -> int:
        return self.radix * self.lanes

    @property
    def length(self) -> int:
        return self.radix**2

    @property
    def rows(self) -> int:
        return self.lanes if self.across_rows else 1

    @property
    def subsequences(self) -> int:
        """How many subsequences of one row a tile holds."""
        return 2 * self.lanes // self.rows

    @property
    def padding(self) -> int:
        """Numbers after each square, so that stores to several squares use different banks."""
        banks = 128 // (2 * self.real.itemsize)
        return (max(1, banks // self.lanes) - self.radix * (self.radix + 1)) % banks

    @property
    def shared_bytes(self) -> int:
        square = self.radix * (self.radix + 1) + self.padding
        return (self.length + self.lanes * square) * 2 * self.real.itemsize

    def place_of(self, rows: Integers) -> Integers:
        """The position within a square of each kept row's bin."""
        bins = rows % self.length
        return bins + bins // self.radix

    def steps(self, size: int) -> int:
        return -(-size // self.length // self.subsequences)

    def cost(self, table: tables.Sampling) -> float:
        """Roughly, the instructions for one block of one row."""
        per_element = _PER_ELEMENT + _PER_THREAD / (2 * self.radix)
        per_row = _PER_TERM * self.subsequences + _PER_TWIDDLE / self.rows
        per_step = per_element * self.length * self.subsequences + per_row * table.m
        return per_step * self.steps(table.size)


def possible_tiles(size: int, real: DType, across_rows: bool, shared_limit: int) -> Iterator[Tile]:
    """The tiles whose FFT length divides `size`, and that a block fills at least half."""
    for radix, lanes in _SIZES:
        tile = Tile(real, radix, lanes, across_rows)
        if radix * real.itemsize > _MOST_BYTES_PER_COMPONENT:
            continue
        count, rest = divmod(size, tile.length)
        if not rest and 2 * count >= tile.subsequences and tile.shared_bytes <= shared_limit:
            yield tile
