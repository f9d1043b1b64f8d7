"""Plans the general DCT and DFT kernels, which take any size and keep up to 4096 outputs."""

import numpy as np

from fastjl.backends.base import Kernel
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array, DType
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.cuda.common.chunks import CHUNK, Geometry
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.kernels import THREADS, blocks_for, layout_of, struct, variant
from fastjl.backends.cuda.common.plan import MOST_STEPS_PER_SUM
from fastjl.backends.cuda.fourier.thread_tables import turns
from fastjl.backends.steps import Step, chained

_PLANE = 2 * THREADS
KEPT_CHOICES = (4, 16)  # sums per thread; fewer leave registers for more thread blocks


def _tiling(table: tables.Sampling) -> tuple[int, int]:
    """The length L of the short FFTs, and how many row blocks share a tile."""
    length = min(_PLANE, table.size & -table.size)
    while length > 1 and table.size // length <= CHUNK // 2:  # else half of each chunk is empty
        length //= 2
    return length, _PLANE // length


def can_prune(table: tables.Sampling) -> bool:
    return _tiling(table)[1] * table.m <= KEPT_CHOICES[-1] * THREADS


class GeneralSampling(Kernel):
    def __init__(self, backend: CudaDevice, table: tables.Sampling, dtype: DType) -> None:
        self.backend, self.dtype, self.outputs = backend, dtype, table.outputs
        self.scale = dtype.type(table.scale)
        length, self.row_blocks_per_tile = _tiling(table)
        outputs = self.row_blocks_per_tile * table.m
        self.kept = next(kept for kept in KEPT_CHOICES if outputs <= kept * THREADS)

        rows, columns, blocks = table.rows(), table.columns, table.blocks
        contents: list[Array] = [table.packed_signs(), rows, *_fourier_tables(table, dtype)]
        places = np.minimum(rows % length, -rows % length)
        self.tables = [backend.upload(values) for values in contents]
        self.order = backend.upload(np.argsort(places, kind="stable").astype(np.int32))
        self.geometry = Geometry(
            blocks=len(blocks),
            first_block=blocks.start,
            size=table.size,
            start=columns.start,
            stop=columns.stop,
            m=table.m,
            stages=length.bit_length() - 1,
            last_step=-(-table.size // length // CHUNK),
            cosine=table.basis == "dct",
        )

    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        name, compiled = "fourier_general" + "_adjoint" * adjoint, self.backend.launch.compiled
        kernel = compiled(variant(name, self.dtype, 0, **({} if adjoint else {"KEPT": self.kept})))
        geometry, blocks = self._split(out.shape[0], kernel.resident_blocks)
        (rows, columns), is_split = out.shape, geometry.splits > 1 and not adjoint
        sums = (
            ArrayForm.contiguous((rows, geometry.splits * columns), self.dtype) if is_split else out
        )
        source, order = layout_of(given), (self.order,) * adjoint
        rest = layout_of(sums), struct(geometry), self.scale, *self.tables, *order
        step = Step(
            lambda x, to, _, stream: kernel.launch((blocks,), (x, source, to, *rest), stream)
        )
        if not is_split:
            return step
        add, grid = compiled(variant("add_splits", self.dtype)), (blocks_for(32 * rows * columns),)
        sizes = layout_of(out), rows * columns, geometry.blocks, geometry.splits, self.outputs
        return chained(step, sums, Step(lambda x, to, _, on: add.launch(grid, (x, to, *sizes), on)))

    def _split(self, rows: int, resident_blocks: int) -> tuple[Geometry, int]:
        """Splits long blocks until there are enough thread blocks to fill the device."""
        row_blocks = rows * self.geometry.blocks
        groups = -(-row_blocks // self.row_blocks_per_tile)
        steps = self.geometry.last_step - self.geometry.first_step
        filling = min(steps, max(1, resident_blocks // groups))
        splits = max(filling, -(-steps // MOST_STEPS_PER_SUM))
        geometry = self.geometry._replace(row_blocks=row_blocks, splits=splits)
        return geometry, blocks_for(groups * splits * THREADS)


def _fourier_tables(table: tables.Sampling, dtype: DType) -> list[Array]:
    """The weights, turns and roots of fourier/general.cuh."""
    rows, cosine = table.rows(), table.basis == "dct"
    period = 2 * table.size if cosine else table.size
    angles = -2j * np.pi * (rows / period)
    first = np.exp(angles / 2) * np.where(rows == 0, 0.5**0.5, 1) if cosine else np.ones(table.m)
    weights = np.stack([first / 2, np.exp(angles)], axis=1)
    roots = np.exp(-2j * np.pi * np.arange(_PLANE // 2) / _PLANE)
    weights, roots = (values.view(np.float64).astype(dtype) for values in (weights, roots))
    return [weights, turns(rows, period), roots]
