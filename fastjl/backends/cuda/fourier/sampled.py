"""Plans the fused DCT and DFT kernels: sign flip, transform and subsample, and the adjoint."""

from functools import partial

import numpy as np

from fastjl.backends.base import Kernel, kernel_for
from fastjl.backends.common import tables
from fastjl.backends.common.bits import power_from
from fastjl.backends.common.dtypes import Array, DType
from fastjl.backends.common.forms import SECTOR_BYTES, ArrayForm
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.entries import arranged_signs, as_struct
from fastjl.backends.cuda.common.fused import FusedKernel
from fastjl.backends.cuda.common.kernels import Variant, c_type, variant
from fastjl.backends.cuda.common.launch import tiled_launch
from fastjl.backends.cuda.common.plan import Outputs, Strides, Tiling
from fastjl.backends.cuda.common.registers import fits_registers, resident_blocks_for
from fastjl.backends.cuda.fourier import general, thread_tables
from fastjl.backends.cuda.fourier.tile import Tile, possible_tiles
from fastjl.backends.cuda.fourier.whole import WholeSampling
from fastjl.backends.steps import Step

_MOST_KEPT = 16  # rows per thread. With more, a whole transform is less work
# The sign table covers whole blocks. For a narrow range of columns of a huge block it would be
# mostly unused, so beyond this size the general kernels take over.
_MOST_IDLE_SIGNS = 2**28


def _general(table: tables.Sampling, backend: CudaDevice, dtype: DType) -> Kernel:
    is_pruned = general.can_prune(table)
    return (general.GeneralSampling if is_pruned else WholeSampling)(backend, table, dtype)


@kernel_for("cuda", tables.Cosine)
def _cosine(backend: CudaDevice, table: tables.Cosine, dtype: DType) -> Kernel:
    return FourierSampling(backend, _all_rows(table), dtype)


def _all_rows(table: tables.Cosine) -> tables.Sampling:
    rows = partial(np.arange, table.n, dtype=np.int64)
    return tables.Sampling("dct", table.n, range(table.n), table.n, rows, None, 1.0)


def may_use_cufft(table: object) -> bool:
    """Whether some forms of arrays send a map with that table to cuFFT."""
    table = _all_rows(table) if isinstance(table, tables.Cosine) else table
    is_fourier = isinstance(table, tables.Sampling) and table.basis != "hadamard"
    return is_fourier and not general.can_prune(table)  # type: ignore[arg-type]


class FourierSampling(FusedKernel[tables.Sampling]):
    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        """Sizes that fit no tile go to the general kernels or to cuFFT."""
        if step := self._in_tiles(given, out, adjoint):
            return step
        other = self.table.derived("general", _general, self.backend, self.dtype)
        return other.plan(given, out, adjoint)

    def _in_tiles(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step | None:
        table, (long_array, short_array) = self.table, (out, given) if adjoint else (given, out)
        if len(table.blocks) * table.size > max(_MOST_IDLE_SIGNS, 8 * len(table.columns)):
            return None
        sector_rows = 1 if adjoint else long_array.rows_within(SECTOR_BYTES)
        variants = {
            tile: chosen
            for across_rows in ([False, True] if sector_rows > 2 else [False])
            for tile in possible_tiles(
                table.size, self.dtype, across_rows, self.backend.shared_limit
            )
            if (chosen := self._variant(tile, long_array, given.dtype, adjoint))
        }
        if not variants:
            return None
        tile = min(variants, key=lambda tile: (-min(tile.rows, sector_rows), tile.cost(table)))
        steps = tile.steps(table.size)
        tiling = Tiling(
            rows=long_array.shape[0],
            columns=len(table.columns),
            first_column=self._first_column,
            tiles=len(table.blocks) * steps,
            steps=steps,
            row_bits=tile.rows.bit_length() - 1,
            segment_length=table.size,
        )
        entries = table.derived((tile, adjoint), self._entries, tile, adjoint)
        return tiled_launch(
            self.backend,
            variants[tile],
            tiling,
            Outputs(
                per_row=table.outputs,
                first=0,
                per_segment=table.outputs,
                total=short_array.shape[1],
            ),
            (Strides(*long_array.strides), Strides(*short_array.strides)),
            (table.derived(tile, self._signs, tile), entries),
            self.dtype.type(table.scale),
            sums_per_element=0 if adjoint else table.outputs / (tile.length * tile.subsequences),
        )

    @property
    def _first_column(self) -> int:
        return self.table.blocks.start * self.table.size - self.table.columns.start

    def _kept(self, tile: Tile) -> int:
        return power_from(-(-self.table.m // tile.threads))

    def _variant(self, tile: Tile, array: ArrayForm, given: DType, adjoint: bool) -> Variant | None:
        """The variant that prefetches most, of those that fit the registers. None if none does."""
        table, kept, cosine = self.table, self._kept(tile), self.table.basis == "dct"
        has_pairs = table.size // tile.length % 2 == 0 and not tile.across_rows
        width = 2 if has_pairs and array.takes_vector_loads(2, table.columns.start) else 1
        words = self.dtype.itemsize // 4
        is_common = width == 2 and words == 1
        values = 2 * tile.radix * words
        loads = 2 * tile.radix // width * -(-width * given.itemsize // 4)
        sums, twiddles = kept * tile.rows * (1 if cosine else 2) * words, kept * (6 * words + 1)
        # The registers that each option needs, best first. Prefetching gains more than keeping the
        # twiddles in registers.
        ways = [
            (values + loads + sums + twiddles, {"PREFETCHES": 1, "HOLDS_TWIDDLES": 1}),
            (values + loads + sums, {"PREFETCHES": 1, "HOLDS_TWIDDLES": 0}),
            (max(values, loads) + sums, {"PREFETCHES": 0, "HOLDS_TWIDDLES": 0}),
        ]
        for needed, settings in [(values, {})] if adjoint else ways:
            if kept <= _MOST_KEPT and fits_registers(needed):
                return variant(
                    "fourier_adjoint" if adjoint else "fourier_forward",
                    self.dtype,
                    tile.shared_bytes,
                    THREADS=tile.threads,
                    RESIDENT_BLOCKS=resident_blocks_for(tile.threads, needed) if is_common else 1,
                    RADIX=tile.radix,
                    LANES=tile.lanes,
                    ACROSS_ROWS=tile.across_rows,
                    SQUARE_PADDING=tile.padding,
                    COSINE=cosine,
                    Input=c_type(given),
                    WIDTH=width,
                    KEPT=0 if adjoint else kept,
                    **settings,
                )
        return None

    def _entries(self, table: tables.Sampling, tile: Tile, adjoint: bool) -> Array:
        if adjoint:
            return as_struct(self.backend, *thread_tables.adjoint_tables(table, tile))
        return as_struct(self.backend, *thread_tables.forward_tables(table, tile, self._kept(tile)))

    def _signs(self, table: tables.Sampling, tile: Tile) -> Array:
        return arranged_signs(
            self.backend,
            table,
            *thread_tables.sign_places(table, tile),
            first_column=self._first_column,
            segments=len(table.blocks),
            segment_length=table.size,
            steps=tile.steps(table.size),
        )
