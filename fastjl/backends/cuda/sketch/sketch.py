"""Plans the kernels of `fastjl.sketch`."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastjl.backends.base import kernel_for
from fastjl.backends.common.dtypes import FLOAT32, Array, DType, is_16_bit, is_bfloat16
from fastjl.backends.common.forms import SECTOR_BYTES, ArrayForm
from fastjl.backends.common.sketch_table import Draw, Sketch
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.fused import PartsKernel
from fastjl.backends.cuda.common.kernels import (
    THREADS,
    WARP,
    Variant,
    blocks_for,
    c_type,
    layout_of,
    struct,
    variant,
)
from fastjl.backends.cuda.common.launch import tiled_launch
from fastjl.backends.cuda.common.parts import TileGrid
from fastjl.backends.cuda.common.plan import MOST_STEPS_PER_SUM, Outputs, Strides, Tiling
from fastjl.backends.cuda.sketch.block import Block, in_halves, possible_blocks, tile_settings
from fastjl.backends.cuda.sketch.staged import (
    COPIED_NUMBERS,
    LEAST_ARCHITECTURE,
    Staging,
    best_staging,
)
from fastjl.backends.steps import Step, by_rows

_WORDS_PER_PHILOX_BLOCK = 8
_MOST_FLOAT32_SHARE = 1 / 8  # on tensor cores, such a tile takes three turns
_SHORT_THREADS, _MOST_SHORT_TILES = 128, 8


class Lanes(NamedTuple):
    """One launch of a kernel that has a thread for each lane of each tile of each point."""

    points: int
    lanes: int
    tiles: int
    first_tile: int  # counted from the first tile that overlaps the array
    points_first: bool  # neighbouring threads take neighbouring points
    columns: int  # of the array with n of them
    first_column: int  # where its first tile begins: zero or less
    point_stride: int  # in bytes
    column_stride: int

    @property
    def blocks(self) -> int:
        return blocks_for(self.points * self.tiles * self.lanes)


@kernel_for("cuda", Sketch)
class CudaSketch(PartsKernel[Sketch]):
    def __init__(self, backend: CudaDevice, table: Sketch, dtype: DType) -> None:
        super().__init__(backend, table, dtype)
        draw = table.draw()
        self.keys, self.members, self.targets = draw.derived(backend, _uploaded_draw, backend)
        self.records = table.derived((backend, "records"), _generated_records, backend)
        self.sources = struct(tuple(draw.sources), np.uint32)
        self.scale = dtype.type(table.scale)
        self.first_column = table.tiles.start * table.shape.size - table.columns.start

    def _block(self, given: ArrayForm) -> Block | None:
        """The best thread block, or None if the sums fit neither shared memory nor registers."""
        blocks = possible_blocks(self.table.shape, self.dtype, given)
        return next((block for block in blocks if block.fits(self.backend.shared_limit)), None)

    def _staging(self, given: ArrayForm) -> Staging | None:
        """None unless tensor cores can take this input, in aligned pieces of 16 bytes."""
        has_cores = self.backend.architecture >= LEAST_ARCHITECTURE and self.dtype == FLOAT32
        # A ragged end may cut a piece, so only the rows' starts count.
        starts = given._replace(shape=(given.shape[0], COPIED_NUMBERS))
        is_aligned = starts.takes_vector_loads(COPIED_NUMBERS, self.table.columns.start)
        if not (has_cores and is_16_bit(given.dtype) and is_aligned):
            return None
        return best_staging(self.table.shape, self.backend.shared_limit)

    def _as_read(self, parts: list[ArrayForm], as_copied: ArrayForm) -> ArrayForm:
        """Tensor cores also take bfloat16 parts among which a few are float32."""
        wide = sum(part.shape[1] for part in parts if part.dtype == FLOAT32)
        others = {part.dtype for part in parts} - {FLOAT32}
        is_few = wide <= _MOST_FLOAT32_SHARE * as_copied.shape[1]
        if not (is_few and len(others) == 1 and is_bfloat16(*others)):
            return as_copied
        narrow = ArrayForm(as_copied.shape, (0, 2), others.pop())
        return narrow if self._staging(narrow) else as_copied

    @property
    def _is_ragged(self) -> bool:
        return len(self.table.columns) < len(self.table.tiles) * self.table.shape.size

    def _tile_grid(self, given: ArrayForm) -> tuple[TileGrid | None, int]:
        count = len(self.table.tiles)
        if self._staging(given):
            return TileGrid(self.first_column, self.table.shape.size, count), COPIED_NUMBERS
        count += -count % block.copies if (block := self._block(given)) else 0
        return TileGrid(self.first_column, self.table.shape.size, count), 1

    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool, kinds: int = 0) -> Step:
        if not adjoint and (step := self._with_sums_on_chip(given, out, kinds)):
            return step
        plan = self._adjoint if adjoint else partial(self._in_global_memory, kinds=kinds)
        return by_rows(
            self.backend.row_chunks(out.shape[0], self.table.shape.size), plan, given, out
        )

    def _with_sums_on_chip(self, given: ArrayForm, out: ArrayForm, kinds: int) -> Step | None:
        if not kinds and self._is_short(given):
            return self._in_warps(given, out)
        if staging := self._staging(given):
            chosen = staging.variant(given.dtype, self._is_ragged and not kinds, kinds)
            return self._in_shared_memory(chosen, given, out, self.keys)
        if block := self._block(given):
            chosen = block.variant(given.strides[1], kinds)
            return self._in_shared_memory(
                chosen, given, out, self.sources, block.points, block.copies
            )
        halves = in_halves(self.table, given, self.backend.shared_limit)
        if halves and self.dtype == FLOAT32:
            return self._in_shared_memory(halves[0], given, out, self.sources, halves[1], sharers=2)
        return None

    def _is_short(self, given: ArrayForm) -> bool:
        shape, is_contiguous = self.table.shape, given.strides[1] == given.dtype.itemsize
        fits_a_warp = shape.lanes <= WARP and shape.rows == 32
        is_few = len(self.table.tiles) <= _MOST_SHORT_TILES and self.first_column == 0
        return fits_a_warp and is_few and is_contiguous

    def _in_warps(self, given: ArrayForm, out: ArrayForm) -> Step:
        shape, (points, n) = self.table.shape, given.shape
        per_block, padding = _SHORT_THREADS // shape.lanes, 256 * _SHORT_THREADS // WARP
        chosen = variant(
            "sketch_short",
            self.dtype,
            per_block * shape.size * self.dtype.itemsize + padding + self.members.nbytes,
            THREADS=_SHORT_THREADS,
            LANES=shape.lanes,
            DEPTH=len(self.members),
            HAS_WHOLE_TILE=n >= shape.size,
            Input=c_type(given.dtype),
            **tile_settings(shape, given.strides[1]),
        )
        kernel = self.backend.launch.compiled(chosen)
        drawn, sizes = (self.records, self.sources, self.members), map(np.uint32, (n, out.shape[1]))
        rest = *drawn, layout_of(given), layout_of(out), points, *sizes, self.scale
        return kernel.step(min(-(-points // per_block), kernel.resident_blocks), *rest)

    def _in_shared_memory(
        self,
        chosen: Variant,
        given: ArrayForm,
        out: ArrayForm,
        keys: object,
        points: int = 1,
        copies: int = 1,
        sharers: int = 1,
    ) -> Step:
        """A thread block takes that many points, and that many tiles of each, at a time."""
        table = self.table
        steps = -(-len(table.tiles) // copies)
        tiling = Tiling(
            rows=given.shape[0],
            columns=len(table.columns),
            first_column=self.first_column,
            tiles=steps,
            steps=steps,
            row_bits=points.bit_length() - 1,
        )
        depth = np.uint32(0 if table.m == table.shape.size else len(self.members))
        return tiled_launch(
            self.backend,
            chosen,
            tiling,
            Outputs(per_row=table.m, first=0, per_segment=table.m, total=table.m),
            (Strides(*given.strides), Strides(*out.strides)),
            (self.records, keys, self.members, depth),
            self.scale,
            sums_per_element=1 / copies,
            sharers=sharers,
        )

    def _in_global_memory(self, x: ArrayForm, out: ArrayForm, kinds: int) -> Step:
        shape, tiles, points = self.table.shape, len(self.table.tiles), x.shape[0]
        compiled, runtime = self.backend.launch.compiled, self.backend.xp.cuda.runtime
        current_stream = self.backend.xp.cuda.get_current_stream
        settings = {"Input": c_type(x.dtype), "KINDS": kinds, **tile_settings(shape)}
        wide = compiled(variant("sketch_wide", self.dtype, 0, **settings))
        fold = compiled(variant("sketch_fold", self.dtype))
        # Enough copies to fill the device, and to keep each running sum short.
        filling = -(-wide.resident_blocks * THREADS // (points * shape.lanes))
        count = min(tiles, max(filling, -(-tiles // MOST_STEPS_PER_SUM)))
        size = count * points * shape.size * self.dtype.itemsize
        points_first = x.rows_within(SECTOR_BYTES) > 1
        every = (range(tiles)[first : first + count] for first in range(0, tiles, count))
        stages = [self._lanes(x, some, points_first) for some in every]
        launches = [((s.blocks,), (self.records, self.sources, struct(s))) for s in stages]
        sizes = count, points, shape.size, np.int32(points_first), self.members, *self.members.shape
        fold_grid, target = (blocks_for(points * self.table.m),), (layout_of(out), self.scale)

        def run(x: int, out: int, copies: int, stream: Any) -> None:
            runtime.memsetAsync(copies, 0, size, (stream or current_stream()).ptr)
            for grid, arguments in launches:
                wide.launch(grid, (x, copies, *arguments), stream)
            fold.launch(fold_grid, (copies, *sizes, out, *target), stream)

        return Step(run, size)

    def _adjoint(self, y: ArrayForm, out: ArrayForm) -> Step:
        shape, compiled = self.table.shape, self.backend.launch.compiled
        lanes = self._lanes(out, range(len(self.table.tiles)), points_first=False)
        unfold = compiled(variant("sketch_unfold", self.dtype))
        settings = tile_settings(shape, lanes.column_stride)
        spread = compiled(variant("sketch_adjoint", self.dtype, 0, **settings))
        count, source = y.shape[0] * shape.size, (layout_of(y), self.targets, shape.size)
        scale, rest = self.scale, (self.records, self.sources, struct(lanes))

        def run(y: int, out: int, sums: int, stream: object) -> None:
            unfold.launch((blocks_for(count),), (y, *source, sums, count, scale), stream)
            spread.launch((lanes.blocks,), (sums, out, *rest), stream)

        return Step(run, count * self.dtype.itemsize)

    def _lanes(self, array: ArrayForm, tiles: range, points_first: bool) -> Lanes:
        return Lanes(
            points=array.shape[0],
            lanes=self.table.shape.lanes,
            tiles=len(tiles),
            first_tile=tiles.start,
            points_first=points_first,
            columns=len(self.table.columns),
            first_column=self.first_column,
            point_stride=array.strides[0],
            column_stride=array.strides[1],
        )


def _uploaded_draw(draw: Draw, backend: CudaDevice) -> tuple[Array, ...]:
    return tuple(map(backend.upload, (draw.sources, draw.members, draw.targets)))


def _generated_records(table: Sketch, backend: CudaDevice) -> Array:
    """The tiles' records, and one more, since a thread block may take two tiles at a time."""
    per_tile = table.shape.record_words // _WORDS_PER_PHILOX_BLOCK
    blocks = (len(table.tiles) + 1) * per_tile
    stream, first = struct(table.draw().records.identity, np.uint64), table.tiles.start * per_tile

    def generate() -> Array:
        records = backend.xp.empty(blocks * _WORDS_PER_PHILOX_BLOCK, np.uint32)
        backend.launch("random_words", FLOAT32, blocks_for(blocks), records, stream, first, blocks)
        return records

    return backend.new_table(generate)
