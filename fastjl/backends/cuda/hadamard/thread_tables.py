"""The tables of the sampled Hadamard kernels: which thread looks after which kept row."""

from typing import NamedTuple

import numpy as np

from fastjl.backends.common import tables
from fastjl.backends.cuda.common.entries import (
    Fields,
    Integers,
    bit_words,
    dealt_by_place,
    padded,
    spread_over_banks,
)
from fastjl.backends.cuda.hadamard.tile import Tile

_NO_SLOT = 2**16 - 1


class Slots(NamedTuple):
    """For each output of a unit, in order."""

    places: Integers  # in shared memory
    high_bits: Integers  # of its row of H, above the tile's

    @classmethod
    def of(cls, table: tables.Sampling, tile: Tile, outputs: range) -> "Slots":
        block, k = np.divmod(np.arange(outputs.start, outputs.stop), table.m)
        high_bits, column = np.divmod(table.rows()[k], tile.columns)
        places = tile.place_of(np.arange(tile.rows)[:, None], block * table.size + column)
        return cls(places.ravel(), np.tile(high_bits, tile.rows))


def _kept_tables(places: Integers, high_bits: Integers) -> Fields:
    """hadamard_kept.cuh's, from (kept, threads) arrays."""
    bits = high_bits >> np.arange(64)[:, None, None] & 1
    changes = bit_words(np.bitwise_xor.accumulate(bits))
    return [(places[0::2] | places[1::2] << 16).astype(np.uint32), changes]


def forward_tables(slots: Slots, tile: Tile, kept: int) -> Fields:
    count, per_round = len(slots.places), min(kept, tile.values) * tile.threads
    order = np.concatenate(
        [
            first + spread_over_banks(slots.places[first : first + per_round], tile.real.itemsize)
            for first in range(0, count, per_round)
        ]
    )
    entries = kept * tile.threads
    by_entry = (padded(part[order], entries, np.int64).reshape(kept, -1) for part in slots)
    return [*_kept_tables(*by_entry), padded(np.argsort(order) % per_round, entries, np.uint16)]


def adjoint_tables(slots: Slots, tile: Tile, kept: int) -> Fields | None:
    """None if the slots that share a place cannot all be given to one thread."""
    dealt = dealt_by_place(slots.places, tile.threads, tile.real.itemsize)
    if len(dealt) > kept:
        return None
    entries = np.pad(dealt, [(0, kept - len(dealt)), (0, 0)], constant_values=-1)
    is_used = entries >= 0
    spare_places = np.arange(tile.threads) * tile.pitch + tile.values  # in each line's padding
    places = np.where(is_used, slots.places[entries], spare_places)
    continues = np.diff(places, axis=0, prepend=-1) == 0
    is_filled = np.zeros((tile.pitch, tile.threads), bool)
    is_filled[slots.places % tile.pitch, slots.places // tile.pitch] = True
    return [
        *_kept_tables(places, slots.high_bits[entries]),
        bit_words(continues),
        bit_words(is_filled[: tile.values]),
        np.where(is_used, entries, _NO_SLOT).astype(np.uint16),
    ]
