"""Plans the kernels of `fastjl.sketch`."""

from typing import NamedTuple

import numpy as np

from fastjl.backends.cuda.device import CudaDevice
from fastjl.backends.cuda.forms import SECTOR_BYTES, ArrayForm
from fastjl.backends.cuda.kernels import THREADS, blocks_for, c_type, struct, variant, with_layout
from fastjl.backends.cuda.launch import Launch, PlannedKernel
from fastjl.backends.cuda.plan import MOST_STEPS_PER_SUM, Outputs, Strides, Tiling
from fastjl.backends.cuda.sketch_block import possible_blocks, tile_settings
from fastjl.backends.dtypes import FLOAT32, Array, DType
from fastjl.backends.sketch_table import Draw, Sketch

_WORDS_PER_PHILOX_BLOCK = 8


class Lanes(NamedTuple):
    """One launch of a kernel that has a thread for each lane of each tile of each point."""

    points: int
    lanes: int
    tiles: int
    first_tile: int  # counted from the first that the array meets
    points_first: bool  # neighbouring threads take neighbouring points
    columns: int  # of the array with n of them
    first_column: int  # where its first tile begins: zero or less
    point_stride: int  # in bytes
    column_stride: int

    @property
    def blocks(self) -> int:
        return blocks_for(self.points * self.tiles * self.lanes)


class CudaSketch(PlannedKernel[Sketch]):
    def __init__(self, backend: CudaDevice, table: Sketch, dtype: DType) -> None:
        super().__init__(backend, table, dtype)
        draw = table.draw()
        self.members, self.targets = draw.derived(backend, _uploaded_fold, backend)
        self.records = table.derived((backend, "records"), _generated_records, backend)
        self.sources = struct(tuple(draw.sources), np.uint32)
        self.scale = dtype.type(table.scale)
        self.first_column = table.tiles.start * table.shape.size - table.columns.start

    def _plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> list[Launch]:
        """No launch, if the sums do not fit a thread block."""
        table, limit = self.table, self.backend.shared_limit
        blocks = possible_blocks(table.shape, self.dtype, given)
        block = next((block for block in blocks if block.fits(limit)), None)
        if block is None:
            return []
        steps = -(-len(table.tiles) // block.copies)
        tiling = Tiling(
            rows=given.shape[0],
            columns=len(table.columns),
            first_column=self.first_column,
            tiles=steps,
            steps=steps,
            row_bits=block.points.bit_length() - 1,
        )
        depth = np.uint32(0 if table.m == table.shape.size else len(self.members))
        launch = Launch(
            self.backend,
            block.variant(given.strides[1]),
            tiling,
            Outputs(per_row=table.m, first=0, per_segment=table.m, total=table.m),
            (Strides(*given.strides), Strides(*out.strides)),
            (self.records, self.sources, self.members, depth),
            self.scale,
            slots_per_element=1 / block.copies,
        )
        return [launch]

    def forward(self, x: Array, out: Array) -> None:
        if launches := self.launches(x, out):
            launches[0](x, out)
            return
        for points in self.backend.row_chunks(len(x), self.table.shape.size):
            self._forward_through_global_memory(x[points], out[points])

    def _forward_through_global_memory(self, x: Array, out: Array) -> None:
        shape, tiles = self.table.shape, len(self.table.tiles)
        chosen = variant(
            "sketch_wide", self.dtype, 0, Input=c_type(x.dtype), **tile_settings(shape)
        )
        kernel = self.backend.launch.compiled(chosen)
        # Enough copies to fill the device, and to keep each running sum short.
        filling = -(-kernel.resident_blocks * THREADS // (len(x) * shape.lanes))
        count = min(tiles, max(filling, -(-tiles // MOST_STEPS_PER_SUM)))
        copies = self.backend.xp.zeros(count * len(x) * shape.size, self.dtype)
        points_first = ArrayForm(x.shape, x.strides, x.dtype, 0).rows_within(SECTOR_BYTES) > 1
        for first in range(0, tiles, count):
            lanes = self._lanes(x, range(first, min(tiles, first + count)), points_first)
            kernel.launch((lanes.blocks,), (x, copies, self.records, self.sources, struct(lanes)))
        self.backend.launch(
            "sketch_fold",
            self.dtype,
            blocks_for(out.size),
            *(copies, *map(np.int64, (count, len(x), shape.size)), np.int32(points_first)),
            *(self.members, *map(np.int64, self.members.shape)),
            *(*with_layout(out), self.scale),
        )

    def adjoint(self, y: Array, out: Array) -> None:
        launch, shape = self.backend.launch, self.table.shape
        for points in self.backend.row_chunks(len(y), shape.size):
            sums = self.backend.xp.empty((points.stop - points.start, shape.size), self.dtype)
            source = *with_layout(y[points]), self.targets, np.int64(shape.size)
            target = sums, np.int64(sums.size), self.scale
            launch("sketch_unfold", self.dtype, blocks_for(sums.size), *source, *target)
            lanes = self._lanes(out[points], range(len(self.table.tiles)), points_first=False)
            arguments = sums, out[points], self.records, self.sources, struct(lanes)
            settings = tile_settings(shape, lanes.column_stride)
            launch("sketch_adjoint", self.dtype, lanes.blocks, *arguments, **settings)

    def _lanes(self, array: Array, tiles: range, points_first: bool) -> Lanes:
        return Lanes(
            points=len(array),
            lanes=self.table.shape.lanes,
            tiles=len(tiles),
            first_tile=tiles.start,
            points_first=points_first,
            columns=len(self.table.columns),
            first_column=self.first_column,
            point_stride=array.strides[0],
            column_stride=array.strides[1],
        )


def _uploaded_fold(draw: Draw, backend: CudaDevice) -> tuple[Array, Array]:
    return backend.upload(draw.members), backend.upload(draw.targets)


def _generated_records(table: Sketch, backend: CudaDevice) -> Array:
    """With one to spare, for a thread block that takes two tiles at a time."""
    per_tile = table.shape.record_words // _WORDS_PER_PHILOX_BLOCK
    blocks = (len(table.tiles) + 1) * per_tile
    records = backend.xp.empty(blocks * _WORDS_PER_PHILOX_BLOCK, np.uint32)
    stream = struct(table.draw().records.identity, np.uint64)
    span = np.int64(table.tiles.start * per_tile), np.int64(blocks)
    backend.launch("random_words", FLOAT32, blocks_for(blocks), records, stream, *span)
    backend.wait()  # other streams may read the table next
    return records
