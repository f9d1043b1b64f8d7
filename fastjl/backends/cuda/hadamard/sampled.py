"""Plans the fused Hadamard kernels: sign flip, transform and subsample, and the adjoint."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from fastjl.backends.base import Kernel, kernel_for
from fastjl.backends.common import tables
from fastjl.backends.common.bits import power_from
from fastjl.backends.common.dtypes import Array, DType
from fastjl.backends.common.forms import CACHE_LINE_BYTES, SECTOR_BYTES, ArrayForm
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.entries import arranged_signs, as_struct
from fastjl.backends.cuda.common.fused import PartsKernel
from fastjl.backends.cuda.common.launch import tiled_launch
from fastjl.backends.cuda.common.parts import TileGrid
from fastjl.backends.cuda.common.plan import Outputs, Strides
from fastjl.backends.cuda.fourier.sampled import FourierSampling
from fastjl.backends.cuda.fourier.whole import WholeSampling
from fastjl.backends.cuda.hadamard import thread_tables
from fastjl.backends.cuda.hadamard.tile import KEPT_CHOICES, Tile, possible_tiles
from fastjl.backends.steps import Step, one_after_another

MOST_ROWS = 32768  # two passes of the largest tile. Beyond, a whole transform reads less


class Choice(NamedTuple):
    tile: Tile
    per_row: int  # outputs in each row of a reduction
    kept: int  # kept rows per thread, or 0 for hadamard_short
    passes: int  # reads of the array with n columns, each for some of the outputs


class HadamardSampling(PartsKernel[tables.Sampling]):
    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool, kinds: int = 0) -> Step:
        table, (long_array, short_array) = self.table, (out, given) if adjoint else (given, out)
        choice = self._choose(long_array, adjoint)
        tile, kept = choice.tile, choice.kept
        tiling = tile.tiling(long_array.shape[0], table.columns, table.size)
        signs = table.derived(tile, self._signs, tile)
        first = (tiling.first_tile * tile.columns // table.size - table.blocks.start) * table.m
        strides = tile.strides_of(long_array), Strides(*short_array.strides)
        kernel = f"hadamard_{'adjoint' if adjoint else 'forward' if kept else 'short'}"

        launches: list[Step] = []
        for outputs, entries in table.derived((choice, adjoint), self._passes, choice, adjoint):
            settings = {"ADDS": adjoint and bool(launches), "KINDS": kinds}
            launch = tiled_launch(
                self.backend,
                tile.variant(kernel, tiling, given.dtype, kept, **settings),
                tiling,
                Outputs(
                    per_row=len(outputs),
                    first=first + outputs.start,
                    per_segment=choice.per_row,
                    total=short_array.shape[1],
                ),
                strides,
                (signs, entries),
                self.dtype.type(table.scale),
                sums_per_element=len(outputs) / tile.columns if kept and not adjoint else 0,
            )
            launches.append(launch)
        return one_after_another(launches)

    def _tile_grid(self, given: ArrayForm) -> tuple[TileGrid | None, int]:
        tile = self._choose(given, adjoint=False).tile
        tiling = tile.tiling(given.shape[0], self.table.columns, self.table.size)
        grid = TileGrid(tiling.first_column, tile.columns, tiling.tiles)
        return grid if tile.rows == 1 else None, tile.width

    def _choose(self, array: ArrayForm, adjoint: bool) -> Choice:
        """Picks the tile. For interleaved points it spans a cache line of them, where cheap."""
        rows = 1 if adjoint else array.rows_within(CACHE_LINE_BYTES)
        while rows > 1:
            for choice in self._choices(array, rows, adjoint):
                is_cheap = not choice.kept or 2 * choice.per_row <= choice.tile.columns
                if choice.passes == 1 and (is_cheap or rows <= array.rows_within(SECTOR_BYTES)):
                    return choice
            rows //= 2
        return min(self._choices(array, 1, adjoint), key=lambda choice: choice.passes)

    def _choices(self, array: ArrayForm, least_rows: int, adjoint: bool) -> Iterator[Choice]:
        table, widest = self.table, 16 // array.dtype.itemsize
        span = power_from(len(table.blocks) * table.size)
        for tile, most_kept in possible_tiles(self.dtype, self.backend.shared_limit):
            columns = min(tile.size // least_rows, span)
            is_vectorised = least_rows == 1 and columns >= widest
            is_vectorised = is_vectorised and array.takes_vector_loads(widest, table.columns.start)
            tile = tile._replace(
                rows=tile.size // columns,
                rows_first=least_rows > 1,
                width=widest if is_vectorised else 1,
            )
            count = table.m * max(1, columns // table.size)
            fits = partial(tile.fits, min(table.size, columns), None if adjoint else array.dtype)
            if table.size <= columns and not adjoint:
                if fits(0):
                    yield Choice(tile, count, 0, 1)
                continue
            possible = [kept for kept in KEPT_CHOICES if kept <= most_kept and fits(kept)]
            most_per_row = max(possible, default=0) * tile.threads // tile.rows
            if most_per_row:
                passes = -(-count // most_per_row)
                kept_rows = -(-count // passes) * tile.rows
                kept = next(kept for kept in possible if kept_rows <= kept * tile.threads)
                yield Choice(tile, count, kept, passes)

    def _signs(self, table: tables.Sampling, tile: Tile) -> Array:
        tiling = tile.tiling(1, table.columns, table.size)
        place = {"first_column": tiling.first_column, "segment_length": tile.columns}
        offsets = tile.loaded_columns()
        return arranged_signs(self.backend, table, offsets, 0, segments=tiling.tiles, **place)

    def _passes(
        self, table: tables.Sampling, choice: Choice, adjoint: bool
    ) -> list[tuple[range, Array]]:
        """For each pass, the range of outputs that it computes, and its tables."""
        tile, count, kept, passes = choice
        waiting = [range(count * i // passes, count * (i + 1) // passes) for i in range(passes)]
        built = []
        while waiting:
            outputs = waiting.pop(0)
            kept_rows = thread_tables.KeptRows.of(table, tile, outputs)
            build = thread_tables.adjoint_tables if adjoint else thread_tables.forward_tables
            fields = build(kept_rows, tile, kept) if kept else [kept_rows.places.astype(np.uint16)]
            if fields is None:  # too many rows share a position for one thread, so halve the pass
                waiting += outputs[: len(outputs) // 2], outputs[len(outputs) // 2 :]
            else:
                built.append((outputs, as_struct(self.backend, *fields)))
        return built


@kernel_for("cuda", tables.Sampling)
def _sampling(backend: CudaDevice, table: tables.Sampling, dtype: DType) -> Kernel:
    if table.basis != "hadamard":
        return FourierSampling(backend, table, dtype)
    return (HadamardSampling if table.m <= MOST_ROWS else WholeSampling)(backend, table, dtype)
