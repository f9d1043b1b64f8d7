"""The kernels of the NumPy back end."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.base import ArrayKernel, Backend, Kernel, kernel_for
from fastjl.backends.column_tiles import in_tiles
from fastjl.backends.common import tables
from fastjl.backends.common.bits import parity
from fastjl.backends.common.dtypes import Array, DType, result_dtype
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.steps import Step, by_rows, chained


def hadamard_in_place(work: Array, axis: int = -1) -> None:
    """Along an axis of a contiguous array."""
    for stage in range(work.shape[axis].bit_length() - 1):
        pairs = work.reshape(-1, 2, math.prod(work.shape[axis:][1:]) << stage)
        difference = pairs[:, 0] - pairs[:, 1]
        pairs[:, 0] += pairs[:, 1]
        pairs[:, 1] = difference


class _ByRows(Kernel):
    """Assigns product(x, adjoint) to a few rows at a time."""

    def __init__(
        self, backend: Backend, dtype: DType, product: Callable[[Array, bool], Array]
    ) -> None:
        self.backend, self.dtype, self.product = backend, dtype, product

    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        def write(x: Array, target: Array) -> None:
            target[...] = self.product(self.backend.cast(x, self.dtype), adjoint)

        chunks = self.backend.row_chunks(out.shape[0], max(given.shape[1], out.shape[1]))
        return by_rows(chunks, partial(self.backend.on_arrays, write), given, out)


@kernel_for("numpy", tables.Hadamard)
def _hadamard(backend: Backend, table: tables.Hadamard, dtype: DType) -> Kernel:
    def product(x: Array, adjoint: bool, scale: float = table.scale) -> Array:
        hadamard_in_place(work := np.multiply(x, scale, order="C"))
        return work

    return _ByRows(backend, dtype, product)


@kernel_for("numpy", tables.Cosine)
def _cosine(backend: Backend, _: tables.Cosine, dtype: DType) -> Kernel:
    names = "dct", "idct"
    return _ByRows(backend, dtype, lambda x, back: backend.fft(names[back], x, x.shape[1], "ortho"))


def _product(backend: Backend, transposed: Array, dtype: DType) -> Kernel:
    # SciPy adds terms one by one, which loses too much in single precision.
    dtype = dtype if isinstance(transposed, np.ndarray) else np.dtype(np.float64)
    matrices = (matrix := transposed.astype(dtype, copy=False)), matrix.T
    return _ByRows(backend, dtype, lambda x, adjoint: np.ascontiguousarray(x) @ matrices[adjoint])


@kernel_for("numpy", tables.GivenSparse)
def _given(backend: Backend, table: tables.GivenSparse, dtype: DType) -> Kernel:
    return _product(backend, table.matrix.T, dtype)


@kernel_for("numpy", tables.Columns)
def _in_tiles(backend: Backend, table: tables.Columns, dtype: DType) -> Kernel:
    return in_tiles(
        backend, table, dtype, lambda of, some, t: _product(backend, of.entries(some), t)
    )


@kernel_for("numpy", tables.ShuffledHadamard)
class _Shuffled(Kernel):
    def __init__(self, backend: Backend, table: tables.ShuffledHadamard, dtype: DType) -> None:
        self.shuffle = backend.kernel(table.shuffle, dtype)
        self.whole = backend.kernel(tables.Hadamard(len(table.shuffle.columns), table.scale), dtype)

    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        return chained(self.shuffle.plan(given, out, True), None, self.whole.plan(out, out, False))


@kernel_for("numpy", tables.Sampling)
class _TiledSampling(ArrayKernel):
    """Transforms whole tiles, and keeps m outputs of each.

    A tile is one block of the operator. A long Hadamard block is cut into shorter tiles instead,
    whose outputs are added with signs.
    """

    def __init__(self, backend: Backend, table: tables.Sampling, dtype: DType) -> None:
        self.backend, self.basis, self.dtype = backend, table.basis, dtype
        self.columns, self.outputs = table.columns, table.outputs
        self.first_block, self.length = table.blocks.start, table.size
        if table.basis == "hadamard":
            self.length = min(table.size, max(4096, 1 << table.m.bit_length()))
        self.tiles_per_block = table.size // self.length
        self.high, self.low = np.divmod(table.rows(), self.length)
        self.scale = table.scale if table.basis == "hadamard" else table.gain
        self.packed_signs = table.packed_signs()

    def forward(self, x: Array, out: Array) -> None:
        for rows in self.backend.row_chunks(len(x), len(self.columns) + self.length):
            count = rows.stop - rows.start
            sums = np.zeros((count, out.shape[1] // self.outputs, self.outputs))
            for tiles, held, inside in self._groups():
                work = np.zeros((count, len(tiles) * self.length), self.dtype)
                work[:, inside] = self.backend.cast(x[rows, held], self.dtype)
                work[:, inside] *= self._signs(held)
                kept = self._keep(work.reshape(-1, self.length)).reshape(count, len(tiles), -1)
                if self.tiles_per_block == 1:
                    sums[:, self._blocks(tiles)] = kept
                else:
                    kept *= self._tile_signs(tiles)
                    np.add.at(sums.swapaxes(0, 1), self._blocks(tiles), kept.swapaxes(0, 1))
            out[rows] = sums.reshape(count, -1) * self.scale

    def adjoint(self, y: Array, out: Array) -> None:
        for rows in self.backend.row_chunks(len(y), len(self.columns) + self.length):
            count = rows.stop - rows.start
            given = self.backend.cast(y[rows], self.dtype) * self.scale
            for tiles, held, inside in self._groups():
                kept = given.reshape(count, -1, self.outputs)[:, self._blocks(tiles)]
                if self.tiles_per_block > 1:
                    kept *= self._tile_signs(tiles)
                work = self._spread(np.ascontiguousarray(kept).reshape(-1, self.outputs))
                out[rows, held] = work.reshape(count, -1)[:, inside] * self._signs(held)

    def _groups(self) -> Iterator[tuple[NDArray[np.int64], slice, slice]]:
        """Groups of tiles, with their columns as a slice of the input and of the padded group."""
        start, stop = self.columns.start, self.columns.stop
        tiles = range(start // self.length, -(-stop // self.length))
        for chunk in self.backend.row_chunks(len(tiles), self.length):
            group = tiles[chunk]
            origin = group.start * self.length
            low, high = max(start, origin), min(stop, group.stop * self.length)
            held, inside = slice(low - start, high - start), slice(low - origin, high - origin)
            yield np.arange(group.start, group.stop), held, inside

    def _signs(self, held: slice) -> NDArray[np.int8]:
        first, last = (self.columns.start % 64 + end for end in (held.start, held.stop))
        bits = np.unpackbits(self.packed_signs[first // 8 : last // 8 + 1], bitorder="little")
        return 1 - 2 * bits[first % 8 :][: last - first].view(np.int8)

    def _blocks(self, tiles: NDArray[np.int64]) -> NDArray[np.int64]:
        return tiles // self.tiles_per_block - self.first_block

    def _tile_signs(self, tiles: NDArray[np.int64]) -> NDArray[np.int8]:
        return (1 - 2 * parity(tiles[:, None] & self.high)).astype(np.int8)

    def _keep(self, work: Array) -> Array:
        if self.basis == "hadamard":
            hadamard_in_place(work)
            return work.take(self.low, axis=1)
        if self.basis == "dct":
            return self.backend.fft("dct", work, self.length, "ortho").take(self.low, axis=1)
        half = self.backend.fft("rfft", work, self.length, "ortho")
        kept = half.take(np.minimum(self.low, self.length - self.low), axis=1)
        np.conjugate(kept, out=kept, where=2 * self.low > self.length)
        return kept.view(self.dtype)

    def _spread(self, kept: Array) -> Array:
        if self.basis == "dft":
            kept = kept.view(result_dtype(self.dtype, True))
        work = np.zeros((len(kept), self.length), kept.dtype)
        np.add.at(work.T, self.low, kept.T)
        if self.basis == "hadamard":
            hadamard_in_place(work)
            return work
        name = "idct" if self.basis == "dct" else "ifft"
        return self.backend.fft(name, work, self.length, "ortho").real
