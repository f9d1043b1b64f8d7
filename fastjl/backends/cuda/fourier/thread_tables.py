"""The tables of the fused DCT and DFT kernels."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.common import tables
from fastjl.backends.cuda.common.entries import (
    Fields,
    Integers,
    assigned_by_place,
    padded,
    spread_over_banks,
)
from fastjl.backends.cuda.fourier.tile import Tile


def turns(rows: Integers, period: int) -> NDArray[np.uint64]:
    """Each row / period as the `Turn` of fourier/twiddles.cuh."""
    return np.array([divmod((row << 128) // period, 2**64) for row in rows.tolist()], np.uint64)


class _KeptRows(NamedTuple):
    """The per-row fields of the kernels' `Tables`, each as an array with the kernel's type."""

    turn: NDArray[Any]
    ratio: NDArray[Any]
    square: NDArray[Any]
    weight: NDArray[Any]
    places: NDArray[Any]
    output: NDArray[Any]

    @classmethod
    def of(cls, table: tables.Sampling, tile: Tile) -> "_KeptRows":
        rows, cosine = table.rows(), table.basis == "dct"
        period = 2 * table.size if cosine else table.size
        ratio, square = (_root(tile, power * rows % period / period) for power in (1, 2))
        weight = (np.where(cosine & (rows == 0), 0.5**0.5, 1) / 2).astype(tile.real)
        places = (tile.place_of(rows) | tile.place_of(-rows) << 16).astype(np.uint32)
        outputs = np.arange(table.m, dtype=np.uint32)
        return cls(turns(rows, 2 * period), ratio, square, weight, places, outputs)


def _root(tile: Tile, fraction: NDArray[Any]) -> NDArray[Any]:
    return np.exp(-2j * np.pi * fraction).astype(np.result_type(tile.real, np.complex64))


def _fft_roots(tile: Tile) -> NDArray[Any]:
    return _root(tile, np.outer(range(tile.radix), range(tile.radix)) / tile.length)


def forward_tables(table: tables.Sampling, tile: Tile, kept: int) -> Fields:
    order = spread_over_banks(tile.place_of(table.rows()), 2 * tile.real.itemsize)
    entries = kept * tile.threads
    fields = [padded(field[order], entries, field.dtype) for field in _KeptRows.of(table, tile)]
    return [*fields[:3], _fft_roots(tile), *fields[3:]]


def adjoint_tables(table: tables.Sampling, tile: Tile) -> Fields:
    rows, fields = table.rows(), _KeptRows.of(table, tile)
    folded = np.minimum(tile.place_of(rows), tile.place_of(-rows))
    assigned = assigned_by_place(folded, tile.threads, 2 * tile.real.itemsize)
    counts = (assigned >= 0).sum(axis=0)
    by_count = np.argsort(counts, kind="stable")  # a warp takes as long as its busiest thread
    layout = [(name, field.dtype, field.shape[1:]) for name, field in fields._asdict().items()]
    size = -(-np.dtype(layout).itemsize // 16) * 16
    entries = np.zeros(table.m, layout)
    for name, field in fields._asdict().items():
        entries[name] = field
    aligned = padded(entries.view(np.uint8).reshape(table.m, -1).T, size, np.uint8).T
    return [_fft_roots(tile), counts[by_count].astype(np.uint32), aligned[assigned[:, by_count]]]


def sign_places(table: tables.Sampling, tile: Tile) -> tuple[Integers, Integers]:
    """The `offsets` and `advances` of `arranged_signs`."""
    count, cosine = table.size // tile.length, table.basis == "dct"
    j, second = np.divmod(np.arange(2 * tile.radix)[:, None], 2)
    r, lane = np.divmod(np.arange(0, tile.threads, tile.rows), tile.lanes)
    point, q = j * tile.radix + r, 2 * lane
    is_mirrored = cosine & (2 * point >= tile.length)
    line = point * (2 * count if cosine else count)
    offsets = np.where(is_mirrored, 2 * table.size - line - q - 2, line + q) + second
    return offsets, np.where(is_mirrored, -tile.subsequences, tile.subsequences)
