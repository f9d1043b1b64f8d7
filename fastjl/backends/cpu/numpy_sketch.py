"""The five steps of `fastjl.sketch` in plain NumPy, on a few tiles at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.base import ArrayKernel, Backend, kernel_for
from fastjl.backends.common.dtypes import Array, DType
from fastjl.backends.common.sketch_table import Sketch
from fastjl.backends.cpu.numpy_kernels import hadamard_in_place


class _TileGroup(NamedTuple):
    """Some neighbouring tiles. The arrays have the shape (tiles, rows, lanes)."""

    held: slice  # their columns in the input
    inside: slice  # the same columns, within the padded tiles
    first_signs: NDArray[np.int8]
    second_signs: NDArray[np.int8]
    shifted: NDArray[np.int64]  # the sum that each number is added to


@kernel_for("numpy", Sketch)
class NumpySketch(ArrayKernel):
    def __init__(self, backend: Backend, table: Sketch, dtype: DType) -> None:
        self.backend, self.dtype, self.shape, self.scale = backend, dtype, table.shape, table.scale
        self.columns, self.tiles = table.columns, table.tiles
        self.draw, self.records = table.draw(), table.records()

    def forward(self, x: Array, out: Array) -> None:
        size = self.shape.size
        for points in self.backend.row_chunks(len(x), len(self.tiles) * size):
            count = points.stop - points.start
            sums = np.zeros((count, size + 1))  # the last is the zero that pads `Draw.members`
            for tile_group in self._tile_groups():
                tiles = np.zeros((count, tile_group.shifted.size), self.dtype)
                tiles[:, tile_group.inside] = self.backend.cast(
                    x[points, tile_group.held], self.dtype
                )
                work = tiles.reshape(count, -1, size).take(self._sources(), axis=2)
                work *= tile_group.first_signs
                hadamard_in_place(work, axis=-2)
                work *= tile_group.second_signs
                # An exclusive or is its own inverse, so gathering by these indices equals
                # scattering by them.
                places = (
                    tile_group.shifted + np.arange(0, tile_group.shifted.size, size)[:, None, None]
                )
                moved = work.reshape(count, -1).take(places, axis=1)
                sums[:, :size] += moved.sum(axis=1, dtype=np.float64).reshape(count, size)
            out[points] = sums.take(self.draw.members, axis=1).sum(axis=1) * self.scale

    def adjoint(self, y: Array, out: Array) -> None:
        size, origins = self.shape.size, np.argsort(self._sources().ravel())
        for points in self.backend.row_chunks(len(y), len(self.tiles) * size):
            count = points.stop - points.start
            given = self.backend.cast(y[points], self.dtype) * self.scale
            sums = given.take(self.draw.targets, axis=1)
            for tile_group in self._tile_groups():
                work = sums.take(tile_group.shifted, axis=1)
                work *= tile_group.second_signs
                hadamard_in_place(work, axis=-2)
                work *= tile_group.first_signs
                tiles = work.reshape(count, -1, size).take(origins, axis=2)
                out[points, tile_group.held] = tiles.reshape(count, -1)[:, tile_group.inside]

    def _sources(self) -> NDArray[np.int64]:
        return self.draw.sources[:, None] ^ np.arange(self.shape.lanes)

    def _tile_groups(self) -> Iterator[_TileGroup]:
        shape, start, stop = self.shape, self.columns.start, self.columns.stop
        places = np.arange(shape.size).reshape(shape)
        for chunk in self.backend.row_chunks(len(self.tiles), 4 * shape.size):
            origin = self.tiles[chunk.start] * shape.size
            low, high = max(start, origin), min(stop, self.tiles[chunk].stop * shape.size)
            ends = shape.sign_words, 2 * shape.sign_words
            first, second, shifts = np.split(self.records[chunk], ends, axis=1)
            yield _TileGroup(
                held=slice(low - start, high - start),
                inside=slice(low - origin, high - origin),
                first_signs=self._signs(first),
                second_signs=self._signs(second),
                shifted=places ^ shape.shifts(shifts)[:, :, None],
            )

    def _signs(self, words: NDArray[np.uint32]) -> NDArray[np.int8]:
        bits = np.unpackbits(words.view(np.uint8), axis=1, bitorder="little").view(np.int8)
        by_row = bits.reshape(len(words), -1, self.shape.lanes, 32).swapaxes(2, 3)
        return 1 - 2 * by_row.reshape(len(words), *self.shape)
