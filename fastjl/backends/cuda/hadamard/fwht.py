"""The full Hadamard transform, alone or after a signed shuffle."""

from typing import TypeAlias

import numpy as np

from fastjl.backends.base import kernel_for
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array, DType
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.fused import FusedKernel
from fastjl.backends.cuda.common.kernels import blocks_for, layout_of, variant
from fastjl.backends.cuda.common.launch import tiled_launch
from fastjl.backends.cuda.common.plan import Outputs
from fastjl.backends.cuda.hadamard.tile import Tile, possible_tiles
from fastjl.backends.steps import Step, one_after_another

_STAGES_PER_PASS = 6  # 64 values per thread


def _later_passes(n: int, tile: Tile) -> list[int]:
    """How many stages each launch of hadamard_stages does, after those within a tile."""
    stages = max(0, n.bit_length() - tile.size.bit_length())
    passes = -(-stages // _STAGES_PER_PASS)
    return [(stages + index) // passes for index in range(passes)]


_Whole: TypeAlias = tables.Hadamard | tables.ShuffledHadamard


@kernel_for("cuda", tables.Hadamard, tables.ShuffledHadamard)
class WholeHadamard(FusedKernel[_Whole]):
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
        rows, n = out.shape
        width = 16 // max(x.dtype.itemsize, out.dtype.itemsize)
        is_vectorised = out.takes_vector_loads(width) and (
            self._shuffles or x.takes_vector_loads(width)
        )
        tiles = (
            tile._replace(rows=max(1, tile.size // n), width=width if is_vectorised else 1)
            for tile, _ in possible_tiles(out.dtype, self.backend.shared_limit)
        )
        fitting = (tile for tile in tiles if tile.fits(n, x.dtype, 0))
        tile = min(fitting, key=lambda tile: len(_later_passes(n, tile)))
        tiling = tile.tiling(rows, range(n), n)
        first = tiled_launch(
            self.backend,
            tile.variant("hadamard_tiles", tiling, x.dtype, SHUFFLES=self._shuffles),
            tiling,
            Outputs(per_row=n, first=0, per_segment=n, total=n),
            (tile.strides_of(x), tile.strides_of(out)),
            (self._sources,),
            out.dtype.type(self.table.scale),
        )
        passes = _later_passes(n, tile)
        later = (self._pass(out, stages, sum(passes[i:])) for i, stages in enumerate(passes))
        return one_after_another([first, *later])

    def _pass(self, out: ArrayForm, stages: int, stages_left: int) -> Step:
        kernel = self.backend.launch.compiled(variant("hadamard_stages", out.dtype, STAGES=stages))
        threads, total = out.shape[0] * out.shape[1] >> stages, out.shape[1].bit_length() - 1
        grid = (blocks_for(threads),)
        rest = layout_of(out), threads, np.int32(total), np.int32(total - stages_left)
        return Step(lambda _x, out, _work, stream: kernel.launch(grid, (out, *rest), stream))
