"""The tables of the sampled Hadamard kernels: which thread looks after which kept row."""

from typing import NamedTuple

import numpy as np

from fastjl.backends.common import tables
from fastjl.backends.cuda.common.entries import (
    Fields,
    Integers,
    assigned_by_place,
    bit_words,
    padded,
    spread_over_banks,
)
from fastjl.backends.cuda.hadamard.tile import Tile

_NO_OUTPUT = 2**16 - 1


class KeptRows(NamedTuple):
    """Describes each output of a reduction, in order."""

    places: Integers  # in shared memory
    high_bits: Integers  # its row of H, divided by the tile's length

    @classmethod
    def of(cls, table: tables.Sampling, tile: Tile, outputs: range) -> "KeptRows":
        block, k = np.divmod(np.arange(outputs.start, outputs.stop), table.m)
        high_bits, column = np.divmod(table.rows()[k], tile.columns)
        places = tile.place_of(np.arange(tile.rows)[:, None], block * table.size + column)
        return cls(places.ravel(), np.tile(high_bits, tile.rows))


def _kept_tables(places: Integers, high_bits: Integers) -> Fields:
    """`KeptTables` of hadamard/kept.cuh, from arrays of shape (kept, threads)."""
    bits = high_bits >> np.arange(64)[:, None, None] & 1
    changes = bit_words(np.bitwise_xor.accumulate(bits))
    return [(places[0::2] | places[1::2] << 16).astype(np.uint32), changes]


def forward_tables(kept_rows: KeptRows, tile: Tile, kept: int) -> Fields:
    count, per_round = len(kept_rows.places), min(kept, tile.values) * tile.threads
    order = np.concatenate(
        [
            first
            + spread_over_banks(kept_rows.places[first : first + per_round], tile.real.itemsize)
            for first in range(0, count, per_round)
        ]
    )
    entries = kept * tile.threads
    by_entry = (
        padded(outputs[order], entries, np.int64).reshape(kept, -1) for outputs in kept_rows
    )
    return [*_kept_tables(*by_entry), padded(np.argsort(order) % per_round, entries, np.uint16)]


def adjoint_tables(kept_rows: KeptRows, tile: Tile, kept: int) -> Fields | None:
    """None if the rows that share a position cannot all be given to one thread."""
    assigned = assigned_by_place(kept_rows.places, tile.threads, tile.real.itemsize)
    if len(assigned) > kept:
        return None
    entries = np.pad(assigned, [(0, kept - len(assigned)), (0, 0)], constant_values=-1)
    is_used = entries >= 0
    # Unused entries write to the padding of their thread's line.
    spare_places = np.arange(tile.threads) * tile.pitch + tile.values
    places = np.where(is_used, kept_rows.places[entries], spare_places)
    continues = np.diff(places, axis=0, prepend=-1) == 0
    is_filled = np.zeros((tile.pitch, tile.threads), bool)
    is_filled[kept_rows.places % tile.pitch, kept_rows.places // tile.pitch] = True
    return [
        *_kept_tables(places, kept_rows.high_bits[entries]),
        bit_words(continues),
        bit_words(is_filled[: tile.values]),
        np.where(is_used, entries, _NO_OUTPUT).astype(np.uint16),
    ]
