"""The shapes that a Hadamard tile can take. kernels/cuda/hadamard/tile.cuh shows what they mean."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastjl.backends.common.dtypes import DType
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.cuda.common.entries import Integers
from fastjl.backends.cuda.common.kernels import Variant, c_type, variant
from fastjl.backends.cuda.common.plan import Strides, Tiling
from fastjl.backends.cuda.common.registers import fits_registers, resident_blocks_for

# Values per thread, threads, and the most kept rows per thread, best first. With 64 threads no warp
# shuffles are needed. Larger tiles keep more rows at the same cost per element. The last ones are
# for when registers or shared memory do not allow 64 values.
_SIZES = ((64, 64, 32), (64, 128, 32), (64, 256, 64), (32, 128, 32), (32, 256, 64), (16, 256, 64))
_LEAST_COMMON_STAGE_MASK = 255  # from blocks of 256 on, the mask is compiled in
_MOST_SHORT_BYTES = 256  # of a thread's values, in a tile of short blocks
KEPT_CHOICES = (4, 16, 32, 64)


class Tile(NamedTuple):
    real: DType
    values: int
    threads: int
    rows: int = 1
    rows_first: bool = False  # the lowest bits of an index count rows, as when points are columns
    width: int = 1  # numbers per vector load

    @property
    def size(self) -> int:
        return self.values * self.threads

    @property
    def columns(self) -> int:
        return self.size // self.rows

    @property
    def pitch(self) -> int:
        return self.values + 16 // self.real.itemsize

    @property
    def shared_bytes(self) -> int:
        return self.threads * self.pitch * self.real.itemsize

    def place_of(self, row: Integers, column: Integers) -> Integers:
        """Where a transformed number lies in shared memory."""
        index = column * self.rows + row if self.rows_first else row * self.columns + column
        load, within = np.divmod(index, self.width)
        value, thread = load // self.threads * self.width + within, load % self.threads
        member, team = np.divmod(thread, self.threads // self.values)
        return (team * self.values + value) * self.pitch + member

    def loaded_columns(self) -> Integers:
        """The column of value j of thread t, at [j, t]. Threads that share columns count once."""
        load, within = np.divmod(np.arange(self.values)[:, None], self.width)
        threads = np.arange(0, self.threads, self.rows if self.rows_first else 1)
        index = (load * self.threads + threads) * self.width + within
        return index // self.rows if self.rows_first else index % self.columns

    def strides_of(self, array: ArrayForm) -> Strides:
        (row, column), step = array.strides, self.threads * self.width
        if self.rows_first:
            return Strides(
                row, column, per_load=step // self.rows * column, is_regular=self.rows <= step
            )
        if self.columns <= step:
            return Strides(row, column, per_load=step // self.columns * row, is_regular=True)
        rows_adjoin = self.rows == 1 or row == self.columns * column
        return Strides(row, column, per_load=step * column, is_regular=rows_adjoin)

    def tiling(self, rows: int, columns: range, block_size: int) -> Tiling:
        first_tile = columns.start // self.columns
        tiles = -(-columns.stop // self.columns) - first_tile
        per_block = max(1, block_size // self.columns)
        # If the array holds only some of a block's tiles, count only those, so that 32 bits
        # suffice.
        steps = min(per_block, tiles)
        in_first_block = min(steps, per_block - first_tile % per_block)
        row_bits, column_bits = self.rows.bit_length() - 1, self.columns.bit_length() - 1
        column_shift = row_bits if self.rows_first else 0
        return Tiling(
            rows=rows,
            columns=len(columns),
            first_column=first_tile * self.columns - columns.start,
            tiles=tiles,
            steps=steps,
            first_step=steps - in_first_block,
            row_bits=row_bits,
            column_bits=column_bits,
            row_shift=0 if self.rows_first else column_bits,
            column_shift=column_shift,
            stage_mask=(min(block_size, self.columns) - 1) << column_shift,
            first_tile=first_tile,
            tile_mask=per_block - 1,
        )

    def words(self, given: "DType | None", kept: int) -> tuple[int, int]:
        """The registers that a thread's arrays take, without prefetching and with it.

        `given` is the input's type, or None for the adjoint, which loads no tiles.
        """
        values = self.values * self.real.itemsize // 4
        sums = kept * self.real.itemsize // 4
        places = 0 if sums >= 128 else kept // 2 if sums > 16 else kept  # as in `Places`
        load_bytes = 0 if given is None else self.width * given.itemsize
        loads = self.values // self.width * -(-load_bytes // 4)
        return max(values, loads) + sums + places, values + loads + sums + places

    def fits(self, block_size: int, given: "DType | None", kept: int) -> bool:
        """Whether the registers suffice. The bounds checks for short blocks need extra ones."""
        if block_size < self.size and self.values * self.real.itemsize > _MOST_SHORT_BYTES:
            return False
        return fits_registers(self.words(given, kept)[0], self.width == 1)

    def variant(
        self, kernel: str, tiling: Tiling, given: DType, kept: int = 0, **settings: int | str
    ) -> Variant:
        plain, prefetching = self.words(None if kernel == "hadamard_adjoint" else given, kept)
        prefetches = (
            fits_registers(prefetching, self.width == 1) and given.itemsize <= self.real.itemsize
        )
        is_long = tiling.stage_mask == self.size - 1 or (self.rows_first and kept > 0)
        is_common = (
            self.width > 1
            and self.real.itemsize == 4
            and tiling.stage_mask >= _LEAST_COMMON_STAGE_MASK
        )
        resident = resident_blocks_for(self.threads, prefetching if prefetches else plain)
        return variant(
            kernel,
            self.real,
            self.shared_bytes,
            THREADS=self.threads,
            RESIDENT_BLOCKS=resident if is_common and is_long else 1,
            VALUES=self.values,
            WIDTH=self.width,
            Input=c_type(given),
            KEPT=kept,
            STAGE_MASK=tiling.stage_mask if is_long or is_common else 0,
            PREFETCHES=prefetches,
            **settings,
        )


def possible_tiles(real: DType, shared_limit: int) -> Iterator[tuple[Tile, int]]:
    """The tiles that fit shared memory, each with the most kept rows per thread."""
    for values, threads, most_kept in _SIZES:
        tile = Tile(real, values, threads)
        if tile.shared_bytes <= shared_limit:
            yield tile, most_kept
