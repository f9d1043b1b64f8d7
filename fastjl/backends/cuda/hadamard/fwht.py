"""The full Hadamard transform, alone or after a signed shuffle."""

from typing import TypeAlias

import numpy as np

from fastjl.backends.base import kernel_for
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array, DType
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.fused import FusedKernel
from fastjl.backends.cuda.common.kernels import blocks_for, c_type, layout_of, variant
from fastjl.backends.cuda.common.launch import tiled_launch
from fastjl.backends.cuda.common.plan import Outputs
from fastjl.backends.cuda.hadamard.tile import Tile, possible_tiles
from fastjl.backends.steps import Step, by_rows, chained

_STAGES_PER_PASS = 6  # 64 values per thread


def _later_passes(n: int, tile: Tile) -> list[int]:
    """How many stages each launch of hadamard_stages does, after those within a tile."""
    stages = max(0, n.bit_length() - tile.size.bit_length())
    passes = -(-stages // _STAGES_PER_PASS)
    return [(stages + index) // passes for index in range(passes)]


_Whole: TypeAlias = tables.Hadamard | tables.ShuffledHadamard


@kernel_for("cuda", tables.Hadamard, tables.ShuffledHadamard)
class WholeHadamard(FusedKernel[_Whole]):
    can_round = True

    def __init__(self, backend: CudaDevice, table: _Whole, dtype: DType) -> None:
        super().__init__(backend, table, dtype)
        self._shuffles = isinstance(table, tables.ShuffledHadamard)
        # For each column of the transform's input: where it comes from, and its sign or zero.
        self._sources: Array = 0
        if isinstance(table, tables.ShuffledHadamard):
            sources, signs = table.shuffle.build(table.shuffle.columns)
            self._sources = backend.upload(
                sources.astype(np.uint32) << 2 | signs.view(np.uint8) & 3
            )

    def plan(self, x: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        if self._tile(x, out).size >= out.shape[1]:
            return self._in_tiles(x, out)
        if out.dtype == self.dtype:
            return self._in_passes(x, out)
        return by_rows(self.backend.row_chunks(*out.shape), self._in_passes, x, out)

    def _tile(self, x: ArrayForm, out: ArrayForm) -> Tile:
        n, width = out.shape[1], 16 // max(x.dtype.itemsize, out.dtype.itemsize)
        is_vectorised = out.takes_vector_loads(width) and (
            self._shuffles or x.takes_vector_loads(width)
        )
        tiles = (
            tile._replace(rows=max(1, tile.size // n), width=width if is_vectorised else 1)
            for tile, _ in possible_tiles(self.dtype, self.backend.shared_limit)
        )
        fitting = (tile for tile in tiles if tile.fits(n, x.dtype, 0))
        return min(fitting, key=lambda tile: len(_later_passes(n, tile)))

    def _in_tiles(self, x: ArrayForm, out: ArrayForm) -> Step:
        (rows, n), tile = out.shape, self._tile(x, out)
        tiling = tile.tiling(rows, range(n), n)
        return tiled_launch(
            self.backend,
            tile.variant(
                "hadamard_tiles", tiling, x.dtype, SHUFFLES=self._shuffles, Output=c_type(out.dtype)
            ),
            tiling,
            Outputs(per_row=n, first=0, per_segment=n, total=n),
            (tile.strides_of(x), tile.strides_of(out)),
            (self._sources,),
            self.dtype.type(self.table.scale),
        )

    def _in_passes(self, x: ArrayForm, out: ArrayForm) -> Step:
        """Only the last pass may round, so the others leave a 16-bit result in a work array."""
        middle = None if out.dtype == self.dtype else ArrayForm.contiguous(out.shape, self.dtype)
        sums = middle or out
        step = self._in_tiles(x, sums)
        *earlier, last = passes = _later_passes(out.shape[1], self._tile(x, sums))
        for index, stages in enumerate(earlier):
            step = chained(step, None, self._pass(sums, sums, stages, sum(passes[index:])))
        return chained(step, middle, self._pass(sums, out, last, last))

    def _pass(self, x: ArrayForm, out: ArrayForm, stages: int, stages_left: int) -> Step:
        chosen = variant("hadamard_stages", self.dtype, STAGES=stages, Output=c_type(out.dtype))
        threads, total = out.shape[0] * out.shape[1] >> stages, out.shape[1].bit_length() - 1
        rest = layout_of(x), layout_of(out), threads, np.int32(total), np.int32(total - stages_left)
        return self.backend.launch.compiled(chosen).step(blocks_for(threads), *rest)
