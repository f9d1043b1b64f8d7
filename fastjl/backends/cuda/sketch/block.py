"""The thread blocks that kernels/cuda/sketch/forward.cu and halves.cu can have."""

from collections.abc import Iterator
from typing import NamedTuple

from fastjl.backends.common.dtypes import FLOAT32, DType
from fastjl.backends.common.forms import CACHE_LINE_BYTES, SECTOR_BYTES, ArrayForm
from fastjl.backends.common.sketch_table import Sketch, TileShape
from fastjl.backends.cuda.common.kernels import WARP, Variant, c_type, variant
from fastjl.backends.cuda.common.registers import (
    fits_registers,
    most_threads_for,
    resident_blocks_for,
)

_HALVES_OTHER_WORDS = 24  # beside its values, for the rows that it is loading


def tile_settings(shape: TileShape, stride: int = 2**31) -> dict[str, int | str]:
    """The macros of sketch/tile.cuh. A 32-bit stride lets one instruction compute an address."""
    return {
        "ROWS": shape.rows,
        "Shift": "u8" if shape.shift_bytes == 1 else "u32",
        "Stride": "int" if abs(stride) < 2**31 else "i64",
    }


class Block(NamedTuple):
    shape: TileShape
    real: DType
    given: DType
    points: int
    prefetches: bool

    @property
    def copies(self) -> int:
        return max(1, WARP // (self.shape.lanes * self.points))

    @property
    def threads(self) -> int:
        return self.shape.lanes * self.points * self.copies

    @property
    def shared_bytes(self) -> int:
        return self.threads * self.shape.rows * self.real.itemsize

    @property
    def buffered(self) -> DType:
        """The type in which the prefetched tile is held."""
        return self.given if self.given.itemsize <= self.real.itemsize else self.real

    @property
    def words(self) -> int:
        """The registers that a thread's arrays take: values, the next tile, shifts and signs."""
        rows = self.shape.rows
        waiting = rows * -(-self.buffered.itemsize // 4) if self.prefetches else 0
        return rows * self.real.itemsize // 4 + waiting + rows // 4 + rows // 16

    def fits(self, shared_limit: int) -> bool:
        has_registers = fits_registers(self.words) and self.threads <= most_threads_for(self.words)
        return has_registers and self.shared_bytes <= shared_limit

    def variant(self, stride: int, kinds: int) -> Variant:
        is_common = self.real.itemsize == 4 and self.prefetches
        resident = resident_blocks_for(self.threads, self.words) if is_common else 1
        return variant(
            "sketch_forward",
            self.real,
            self.shared_bytes,
            THREADS=self.threads,
            RESIDENT_BLOCKS=resident,
            LANES=self.shape.lanes,
            POINTS=self.points,
            COPIES=self.copies,
            Input=c_type(self.given),
            Buffered=c_type(self.buffered),
            PREFETCHES=self.prefetches,
            KINDS=kinds,
            **tile_settings(self.shape, stride),
        )


def possible_blocks(shape: TileShape, real: DType, array: ArrayForm) -> Iterator[Block]:
    """Best first. For interleaved points, a block spans from a cache line down to a sector."""
    points = array.rows_within(CACHE_LINE_BYTES)
    while points >= array.rows_within(SECTOR_BYTES):
        for prefetches in (True, False):
            yield Block(shape, real, array.dtype, points, prefetches)
        points //= 2


def in_halves(table: Sketch, array: ArrayForm, shared_limit: int) -> tuple[Variant, int] | None:
    """The variant for float32 sums and its number of points, if a sector's points then fit."""
    shape, points = table.shape, array.rows_within(SECTOR_BYTES)
    threads, shared_bytes = shape.lanes * points, points * shape.size // 2 * FLOAT32.itemsize
    has_registers = WARP <= threads <= most_threads_for(shape.rows // 2 + _HALVES_OTHER_WORDS)
    can_be_halved = shape.rows >= 64 and shape.shift_bytes == 1 and table.has_own_bands
    is_interleaved = points > 1 and array.dtype.itemsize <= FLOAT32.itemsize
    if not (is_interleaved and can_be_halved and has_registers and shared_bytes <= shared_limit):
        return None
    chosen = variant(
        "sketch_halves",
        FLOAT32,
        shared_bytes,
        THREADS=threads,
        LANES=shape.lanes,
        POINTS=points,
        Input=c_type(array.dtype),
        **tile_settings(shape, array.strides[1]),
    )
    return chosen, points
