"""The full Hadamard transform, alone or after a signed shuffle."""

import numpy as np

from fastjl.backends import tables
from fastjl.backends.cuda.device import CudaDevice
from fastjl.backends.cuda.forms import ArrayForm, ByArrayForms
from fastjl.backends.cuda.hadamard_tile import Tile, possible_tiles
from fastjl.backends.cuda.kernels import blocks_for, with_layout
from fastjl.backends.cuda.launch import Launch
from fastjl.backends.cuda.plan import Outputs
from fastjl.backends.dtypes import Array

_LEVELS_PER_PASS = 6  # 64 values per thread


def _later_passes(n: int, tile: Tile) -> list[int]:
    """The levels of each pass that must follow the tiles'."""
    levels = max(0, n.bit_length() - tile.size.bit_length())
    passes = -(-levels // _LEVELS_PER_PASS)
    return [(levels + index) // passes for index in range(passes)]


class WholeHadamard:
    def __init__(self, backend: CudaDevice, shuffle: tables.Shuffle | None = None) -> None:
        """`shuffle` gives each column of the transform's input a source, and a sign or zero."""
        self.backend, self._shuffles = backend, shuffle is not None
        self._sources: Array = np.uint64(0)
        if shuffle is not None:
            sources, signs = shuffle.build(shuffle.columns)
            self._sources = backend.upload(
                sources.astype(np.uint32) << 2 | signs.view(np.uint8) & 3
            )
        self._plans: ByArrayForms[tuple[Launch, list[int]]] = ByArrayForms()

    def __call__(self, x: Array, out: Array, scale: float) -> None:
        tiles, passes = self._plans.get(self._plan, x, out, scale)
        tiles(x, out)
        total = out.shape[1].bit_length() - 1
        done = total - sum(passes)
        for levels in passes:
            threads = out.size >> levels
            arguments = *with_layout(out), np.int64(threads), np.int32(total), np.int32(done)
            blocks = blocks_for(threads)
            self.backend.launch("hadamard_levels", out.dtype, blocks, *arguments, LEVELS=levels)
            done += levels

    def _plan(self, x: ArrayForm, out: ArrayForm, scale: float) -> tuple[Launch, list[int]]:
        rows, n = out.shape
        width = 16 // max(x.dtype.itemsize, out.dtype.itemsize)
        is_packed = out.takes_packets(width) and (self._shuffles or x.takes_packets(width))
        tiles = (
            tile._replace(rows=max(1, tile.size // n), width=width if is_packed else 1)
            for tile, _ in possible_tiles(out.dtype, self.backend.shared_limit)
        )
        fitting = (tile for tile in tiles if tile.fits(n, x.dtype, 0))
        tile = min(fitting, key=lambda tile: len(_later_passes(n, tile)))
        tiling = tile.tiling(rows, range(n), n)
        launch = Launch(
            self.backend,
            tile.variant("hadamard_tiles", tiling, x.dtype, SHUFFLES=self._shuffles),
            tiling,
            Outputs(per_row=n, first=0, per_segment=n, total=n),
            (tile.strides_of(x), tile.strides_of(out)),
            (self._sources,),
            out.dtype.type(scale),
        )
        return launch, _later_passes(n, tile)
