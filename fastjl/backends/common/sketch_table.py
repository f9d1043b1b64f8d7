"""The random choices of `fastjl.sketch`, in the form that every back end takes them.

docs/reproducibility.md gives the same formulas. They fix each seed's matrix, so none may change.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.common.bits import parity
from fastjl.backends.common.tables import Divisible, Table
from fastjl.streams import Stream

_MOST_LANES_FOR_BYTE_SHIFTS = 256
_LEAST_OUTPUTS_FOR_OWN_BANDS = 256
_MOST_SHARED_BANDS = 16


class TileShape(NamedTuple):
    """The shape of a tile and of the sums: `rows` by `lanes` numbers, both powers of two.

    Each tile has a *record* of random 32-bit words: the signs before its transform, the signs after
    it, and then a shift for each row.
    """

    rows: int
    lanes: int

    @property
    def size(self) -> int:
        return self.rows * self.lanes

    @property
    def sign_words(self) -> int:
        """Words per set of signs. A sign is bit row % 32 of word row // 32 * lanes + lane."""
        return self.size // 32

    @property
    def shift_bytes(self) -> int:
        return 1 if self.lanes <= _MOST_LANES_FOR_BYTE_SHIFTS else 4

    @property
    def record_words(self) -> int:
        return 2 * self.sign_words + self.rows * self.shift_bytes // 4

    def shifts(self, words: NDArray[np.uint32]) -> NDArray[Any]:
        """The shift of each row, from the last words of a record."""
        return words.view(f"<u{self.shift_bytes}") & (self.lanes - 1)


@dataclass(frozen=True, eq=False)
class Draw(Table):
    """The random choices that all tiles share, and the stream that their records come from."""

    sources: NDArray[np.int32]  # lane l of row a comes from place sources[a] ^ l of the input
    targets: NDArray[np.int32]  # per sum: the output that it is folded onto
    members: NDArray[np.int32]  # column i: output i's sums, padded with the tile's size
    records: Stream

    @classmethod
    def of(cls, shape: TileShape, m: int, seed: int, substream: int) -> "Draw":
        order = Stream(seed, "order", substream).sample(shape.rows, shape.rows)
        offsets = Stream(seed, "offsets", substream).sample(shape.rows, shape.lanes, replace=True)
        sources = (order * shape.lanes + offsets).astype(np.int32)
        return cls(sources, *_fold(shape, m, seed, substream), Stream(seed, "tiles", substream))


def _sums_by_band(shape: TileShape, m: int, stream: Stream) -> NDArray[np.int64]:
    """Divides the sums into bands, each of which is folded onto its own range of outputs.

    A band is one row of sums. If m is small it is several rows, chosen at random.
    """
    sums = np.arange(shape.size).reshape(shape)
    if m >= _LEAST_OUTPUTS_FOR_OWN_BANDS:
        return sums
    bands = min(_MOST_SHARED_BANDS, 1 << max(0, m.bit_length() - 2))  # of two outputs or more
    return sums[stream.sample(shape.rows, shape.rows)].reshape(bands, -1)


def _fold(
    shape: TileShape, m: int, seed: int, substream: int
) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """`Draw.targets` and `Draw.members`. A band's sums, shuffled, go to its outputs in turn."""
    if shape.size == m:
        identity = np.arange(m, dtype=np.int32)
        return identity, identity[None]
    sums = _sums_by_band(shape, m, Stream(seed, "bands", substream))
    bands, per_band = sums.shape
    keys = Stream(seed, "fold", substream).words(range(shape.size))[sums]
    sums = np.take_along_axis(sums, np.argsort(keys, kind="stable"), axis=1)
    edges = (np.arange(bands + 1) * m // bands)[:, None]
    turn, within_band = np.divmod(np.arange(per_band), np.diff(edges, axis=0))
    outputs = edges[:-1] + within_band
    targets = np.empty(shape.size, np.int32)
    targets[sums] = outputs
    members = np.full((turn.max() + 1, m), shape.size, np.int32)
    members[turn, outputs] = sums
    return targets, members


@dataclass(frozen=True, eq=False)
class Sketch(Divisible):
    """The `columns` of a sketch with m outputs. `draw` makes its choices on first use."""

    shape: TileShape
    m: int
    columns: range
    draw: Callable[[], Draw]
    has_parts_kernel = True

    @property
    def tiles(self) -> range:
        """The tiles that overlap `columns`."""
        size = self.shape.size
        return range(self.columns.start // size, -(-self.columns.stop // size))

    @property
    def has_own_bands(self) -> bool:
        """Whether each row of sums is folded onto its own range of outputs."""
        return self.m >= _LEAST_OUTPUTS_FOR_OWN_BANDS

    @property
    def scale(self) -> float:
        return float(1 / np.sqrt(self.shape.rows))

    def records(self) -> NDArray[np.uint32]:
        """The records of `tiles`, one in each row."""
        length = self.shape.record_words // 2
        words = self.draw().records.words(
            range(self.tiles.start * length, self.tiles.stop * length)
        )
        return _halves(words).reshape(len(self.tiles), -1)

    def entries(self, columns: NDArray[np.int64]) -> tuple[NDArray[np.int32], NDArray[np.int8]]:
        """The outputs and signs of those columns' entries: a row of `shape.rows` for each.

        This needs no table of `records`, so it costs the same for any n.
        """
        shape, draw = self.shape, self.draw()
        tile, place = np.divmod(columns, shape.size)
        row = np.argsort(draw.sources)[place // shape.lanes]
        lane = (draw.sources[row] ^ place).astype(np.int32)

        record = tile * shape.record_words
        first_sign = self._words_at(record + row // 32 * shape.lanes + lane) >> row % 32 & 1
        groups = np.arange(0, shape.sign_words, shape.lanes)
        signs = self._words_at((record + shape.sign_words + lane)[:, None] + groups)
        signs ^= self.derived("Hadamard signs", _hadamard_signs)[first_sign, row]
        bits = np.unpackbits(signs.view(np.uint8), axis=1, bitorder="little")

        in_record = np.arange(shape.sign_words, shape.record_words // 2)
        shift_words = draw.records.words((record[:, None] // 2 + in_record).ravel())
        shifts = shape.shifts(_halves(shift_words)).reshape(-1, shape.rows)
        sums = np.arange(0, shape.size, shape.lanes) + (shifts ^ lane[:, None])
        return draw.targets.take(sums), 1 - 2 * bits.view(np.int8)

    def _words_at(self, indices: NDArray[np.int64]) -> NDArray[np.uint32]:
        """32-bit words of the stream of records."""
        flat = indices.ravel()
        halves = _halves(self.draw().records.words(flat >> 1))
        return halves[2 * np.arange(len(flat)) + (flat & 1)].reshape(indices.shape)


def _halves(words: NDArray[np.uint64]) -> NDArray[np.uint32]:
    return words.astype("<u8", copy=False).view("<u4")


def _hadamard_signs(table: Sketch) -> NDArray[np.uint32]:
    """At [0, a] the packed signs of column a of H, and at [1, a] their opposites."""
    index = np.arange(table.shape.rows)
    bits = parity(index[:, None] & index).astype(np.uint8)
    words = np.packbits(bits, axis=1, bitorder="little").view("<u4")
    return np.stack([words, ~words])
