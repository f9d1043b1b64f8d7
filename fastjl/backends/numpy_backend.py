"""The NumPy back end: plain NumPy and SciPy, and the definition that the others are checked by."""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl.backends import tables, threads
from fastjl.backends.base import Backend, Kernel, Result, StoredProduct
from fastjl.backends.bits import parity
from fastjl.backends.dtypes import Array, DType, ForeignOperator, SparseArray, result_dtype
from fastjl.backends.numpy_sketch import NumpySketch
from fastjl.backends.sketch_table import Sketch


class NumpyBackend(Backend):
    name = "numpy"
    xp = np
    chunk_elements = 2**21

    def run(
        self, function: Callable[..., Result], *arguments: object, reading: object = None
    ) -> Result:
        with np.errstate(all="ignore"):  # NaN and infinity pass quietly, as in the kernels
            return function(*arguments)

    def new_result(self, shape: tuple[int, ...], dtype: DType) -> Array:
        return np.empty(shape, dtype)

    def require_library(self, name: str) -> None:
        pass

    def may_overlap(self, a: Array, b: Array) -> bool:
        return bool(np.may_share_memory(a, b))

    def address(self, x: Array) -> int:
        return int(x.ctypes.data)

    def upload(self, values: NDArray[Any]) -> Array:
        return values

    def can_write(self, out: Array) -> bool:
        return bool(out.flags.c_contiguous and out.flags.aligned)

    def prefers_used_columns(self, x: SparseArray, cost_per_entry: int) -> bool:
        return bool(x.nnz * cost_per_entry < x.shape[0] * x.shape[1])

    def call_foreign(
        self, operator: ForeignOperator, product: Callable[[Array], Array], columns: Array
    ) -> Array:
        if any(kind.__module__.startswith("cupyx.") for kind in type(operator).__mro__):
            return product(sys.modules["cupy"].array(columns)).get()  # as for `to_dense`
        return product(np.array(columns))

    def wait(self) -> None:
        pass

    def read_all(self, x: Array) -> Array:
        return x.sum(keepdims=True)

    def fwht(self, x: Array, out: Array, scale: float) -> None:
        for rows in self.row_chunks(len(x), x.shape[1]):
            work = np.multiply(self.cast(x[rows], out.dtype), scale, order="C")
            for level in range(x.shape[1].bit_length() - 1):
                pairs = work.reshape(-1, 2, 1 << level)
                difference = pairs[:, 0] - pairs[:, 1]
                pairs[:, 0] += pairs[:, 1]
                pairs[:, 1] = difference
            out[rows] = work

    def dct(self, table: tables.Transform, x: Array, out: Array, inverse: bool) -> None:
        for rows in self.row_chunks(len(x), table.size):
            work = self.cast(x[rows], out.dtype)
            out[rows] = self.fft("idct" if inverse else "dct", work, table.size, "ortho")

    def fft(self, name: str, x: Array, size: int, norm: str = "backward") -> Array:
        import scipy.fft

        return getattr(scipy.fft, name)(x, n=size, norm=norm, workers=threads.count)

    def _sampling_kernel(self, table: tables.Sampling, dtype: DType) -> Kernel:
        return _TiledSampling(self, table, dtype)

    def _sketch_kernel(self, table: Sketch, dtype: DType) -> Kernel:
        return NumpySketch(self, table, dtype)

    def _dense_kernel(self, table: tables.Dense, columns: range, dtype: DType) -> Kernel:
        return _Product(self, table.entries(columns).astype(dtype, copy=False))

    def _sparse_product(self, transposed: SparseArray, dtype: DType) -> Kernel:
        # SciPy adds terms one by one, which loses too much in single precision.
        return _Product(self, transposed.astype(np.float64))


class _Product(StoredProduct[Backend]):
    def _multiply(self, x: Array, matrix: Array, out: Array) -> None:
        for rows in self.backend.row_chunks(len(x), max(matrix.shape)):
            out[rows] = np.ascontiguousarray(self.backend.cast(x[rows], matrix.dtype)) @ matrix


class _TiledSampling:
    """Transforms whole tiles and keeps m outputs of each.

    A tile is a block, except that a long Hadamard block is a signed sum of shorter tiles.
    """

    def __init__(self, backend: NumpyBackend, table: tables.Sampling, dtype: DType) -> None:
        self.backend, self.basis, self.dtype = backend, table.basis, dtype
        self.columns, self.first_block, self.outputs = (
            table.columns,
            table.blocks.start,
            table.outputs,
        )
        self.length = table.size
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
        """Runs of tiles, with their columns' place in the input and within the run."""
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
            self.backend.fwht(work, work, 1.0)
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
            self.backend.fwht(work, work, 1.0)
            return work
        name = "idct" if self.basis == "dct" else "ifft"
        return self.backend.fft(name, work, self.length, "ortho").real
