"""Plans the fused kernels, which keep up to 4096 outputs per tile."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fastjl.backends import tables
from fastjl.backends.cuda.kernels import (
    CHUNK,
    KEPT_CHOICES,
    THREADS,
    TILE,
    Geometry,
    blocks_for,
    struct,
    with_layout,
)
from fastjl.backends.dtypes import Array, DType

if TYPE_CHECKING:
    from fastjl.backends.cuda.backend import CudaBackend

_PLANE = TILE // CHUNK
_MOST_STEPS_PER_SUM = 1024  # bounds the rounding error of a running sum


def _tiling(table: tables.Sampling) -> tuple[int, int]:
    """The length of the transforms actually computed, and how many blocks share a tile."""
    if table.basis == "hadamard":
        length = min(TILE, max(CHUNK, table.size))
        return length, TILE // length
    length = min(_PLANE, table.size & -table.size)
    while length > 1 and table.size // length <= CHUNK // 2:  # else half of each chunk is empty
        length //= 2
    return length, _PLANE // length


def can_prune(table: tables.Sampling) -> bool:
    return _tiling(table)[1] * table.m <= KEPT_CHOICES[-1] * THREADS


class PrunedSampling:
    def __init__(self, backend: "CudaBackend", table: tables.Sampling, dtype: DType) -> None:
        self.backend, self.dtype, self.outputs = backend, dtype, table.outputs
        self.scale = dtype.type(table.scale)
        length, self.units_per_tile = _tiling(table)
        slots = self.units_per_tile * table.m
        self.kept = next(kept for kept in KEPT_CHOICES if slots <= kept * THREADS)

        rows, columns, blocks = table.rows(), table.columns, table.blocks
        contents: list[Any] = [table.packed_signs(), rows]
        if table.basis == "hadamard":
            self.family, places = "hadamard", rows % length
            held = range(table.size)
            if len(blocks) == 1:
                held = range(columns.start % table.size, (columns.stop - 1) % table.size + 1)
            steps = held.start // length, -(-held.stop // length)
        else:
            self.family, places = "fourier", np.minimum(rows % length, -rows % length)
            steps = 0, -(-table.size // length // CHUNK)
            contents += _fourier_tables(table, dtype)
        self.tables = [backend.upload(values) for values in contents]
        self.order = backend.upload(np.argsort(places, kind="stable").astype(np.int32))
        window = len(blocks), blocks.start, table.size, columns.start, columns.stop
        self.geometry = Geometry(0, *window, table.m, length.bit_length() - 1, *steps)._replace(
            cosine=table.basis == "dct"
        )

    def forward(self, x: Array, out: Array) -> None:
        geometry, blocks = self._plan(x.shape[0])
        sums = out
        if geometry.splits > 1:
            sums = self.backend.xp.empty((x.shape[0], geometry.splits * out.shape[1]), self.dtype)
        arguments = self._arguments(x, sums, geometry)
        self.backend.launch(
            f"{self.family}_forward", self.dtype, blocks, *arguments, kept=self.kept
        )
        if geometry.splits > 1:
            sizes = map(np.int64, (out.size, geometry.blocks, geometry.splits, self.outputs))
            blocks = blocks_for(32 * out.size)
            self.backend.launch("add_splits", self.dtype, blocks, sums, *with_layout(out), *sizes)

    def adjoint(self, y: Array, out: Array) -> None:
        geometry, blocks = self._plan(y.shape[0])
        arguments = self._arguments(y, out, geometry)
        self.backend.launch(f"{self.family}_adjoint", self.dtype, blocks, *arguments, self.order)

    def _plan(self, rows: int) -> tuple[Geometry, int]:
        """Splits long blocks until there are enough thread blocks to fill the device."""
        units = rows * self.geometry.blocks
        groups = -(-units // self.units_per_tile)
        steps = self.geometry.last_step - self.geometry.first_step
        filling = min(steps, -(-self.backend.resident_blocks // groups))
        splits = max(filling, -(-steps // _MOST_STEPS_PER_SUM))
        return self.geometry._replace(units=units, splits=splits), groups * splits

    def _arguments(self, x: Array, out: Array, geometry: Geometry) -> tuple[Any, ...]:
        return *with_layout(x), *with_layout(out), struct(geometry), self.scale, *self.tables


def _fourier_tables(table: tables.Sampling, dtype: DType) -> list[Any]:
    """The weights, turns and roots of fourier.cu."""
    rows, cosine = table.rows(), table.basis == "dct"
    period = 2 * table.size if cosine else table.size
    angles = -2j * np.pi * (rows / period)
    first = np.exp(angles / 2) * np.where(rows == 0, 0.5**0.5, 1) if cosine else np.ones(table.m)
    weights = np.stack([first / 2, np.exp(angles)], axis=1)
    turns = np.array([divmod((row << 128) // period, 2**64) for row in rows.tolist()], np.uint64)
    roots = np.exp(-2j * np.pi * np.arange(_PLANE // 2) / _PLANE)
    return [weights.view(np.float64).astype(dtype), turns, roots.view(np.float64).astype(dtype)]
