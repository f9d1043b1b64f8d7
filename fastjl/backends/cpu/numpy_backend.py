"""The NumPy back end: plain NumPy and SciPy, and the definition that the others are checked by."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.base import Backend, Kernel, Result, StoredProduct
from fastjl.backends.column_tiles import in_tiles
from fastjl.backends.common import tables
from fastjl.backends.common.bits import parity
from fastjl.backends.common.dtypes import Array, DType, ForeignOperator, SparseArray, result_dtype
from fastjl.backends.common.rotation_table import Rotation
from fastjl.backends.common.sketch_table import Sketch
from fastjl.backends.cpu import numpy_sparse_input, threads
from fastjl.backends.cpu.numpy_sketch import NumpySketch
from fastjl.backends.stepwise_rotation import StepwiseRotation


class NumpyBackend(Backend):
    name = "numpy"
    xp = np
    chunk_elements = 2**21

    def run(
        self, function: Callable[..., Result], *arguments: object, reading: Sequence[object] = ()
    ) -> Result:
        with np.errstate(all="ignore"):  # NaN and infinity pass quietly, as in the kernels
            return function(*arguments)

    def new_result(self, shape: tuple[int, ...], dtype: DType) -> Array:
        return np.empty(shape, dtype)

    def require_library(self, name: str) -> None:
        pass

    def upload(self, values: NDArray[Any]) -> Array:
        return values

    def multiply_sparse(self, table: tables.Table, x: SparseArray, out: Array) -> bool:
        return numpy_sparse_input.multiply(table, x, out)

    def call_foreign(
        self, operator: ForeignOperator, product: Callable[[Array], Array], columns: Array
    ) -> Array:
        if any(kind.__module__.startswith("cupyx.") for kind in type(operator).__mro__):
            return product(sys.modules["cupy"].array(columns)).get()  # as for `to_dense`
        return product(np.array(columns))

    def seconds(self, call: Callable[[], object], repeats: int) -> float:
        start = time.perf_counter()
        for _ in range(repeats):
            call()
        return (time.perf_counter() - start) / repeats

    def read_all(self, x: Array) -> Array:
        return x.sum(keepdims=True)

    def fft(self, name: str, x: Array, size: int, norm: str = "backward") -> Array:
        import scipy.fft

        return getattr(scipy.fft, name)(x, n=size, norm=norm, workers=threads.count)

    def multiply_stacks(self, a: Array, b: Array, out: Array, scale: float, adds: bool) -> None:
        out[...] = scale * (a @ b) + (out if adds else 0)

    def _new_kernel(self, table: tables.Table, dtype: DType) -> Kernel:
        match table:
            case tables.Sampling():
                return _TiledSampling(self, table, dtype)
            case Sketch():
                return NumpySketch(self, table, dtype)
            case Rotation():
                return StepwiseRotation(self, table, dtype)
            case tables.Hadamard(scale, None):
                return _Hadamard(self, scale)
            case tables.Hadamard(scale, tables.Shuffle() as shuffle):
                whole = self._new_kernel(tables.Hadamard(scale), dtype)
                return _Shuffled(self.kernel(shuffle, dtype), whole)
            case tables.Cosine():
                return _Cosine(self)
            case tables.GivenSparse(matrix):
                return _Product(self, matrix.T.astype(np.float64))
        assert isinstance(table, tables.Columns)
        return in_tiles(self, table, dtype, self._tile)

    def _tile(self, table: tables.Dense | tables.Sparse, columns: range, dtype: DType) -> Kernel:
        # SciPy adds terms one by one, which loses too much in single precision.
        precision = np.float64 if isinstance(table, tables.Sparse) else dtype
        return _Product(self, table.entries(columns).astype(precision, copy=False))


class _Hadamard(Kernel):
    def __init__(self, backend: Backend, scale: float = 1.0) -> None:
        self.backend, self.scale = backend, scale

    def forward(self, x: Array, out: Array) -> None:
        for rows in self.backend.row_chunks(len(x), x.shape[1]):
            work = np.multiply(self.backend.cast(x[rows], out.dtype), self.scale, order="C")
            for stage in range(x.shape[1].bit_length() - 1):
                pairs = work.reshape(-1, 2, 1 << stage)
                difference = pairs[:, 0] - pairs[:, 1]
                pairs[:, 0] += pairs[:, 1]
                pairs[:, 1] = difference
            out[rows] = work

    def adjoint(self, y: Array, out: Array) -> None:
        self.forward(y, out)


class _Shuffled(Kernel):
    def __init__(self, shuffle: Kernel, hadamard: Kernel) -> None:
        self.shuffle, self.hadamard = shuffle, hadamard

    def forward(self, x: Array, out: Array) -> None:
        self.shuffle.adjoint(x, out)
        self.hadamard.forward(out, out)


class _Cosine(Kernel):
    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    def forward(self, x: Array, out: Array, name: str = "dct") -> None:
        for rows in self.backend.row_chunks(*x.shape):
            work = self.backend.cast(x[rows], out.dtype)
            out[rows] = self.backend.fft(name, work, x.shape[1], "ortho")

    def adjoint(self, y: Array, out: Array) -> None:
        self.forward(y, out, "idct")


class _Product(StoredProduct[Backend]):
    def _multiply(self, x: Array, matrix: Array, out: Array) -> None:
        for rows in self.backend.row_chunks(len(x), max(matrix.shape)):
            out[rows] = np.ascontiguousarray(self.backend.cast(x[rows], matrix.dtype)) @ matrix


class _TiledSampling(Kernel):
    """Transforms whole tiles, and keeps m outputs of each.

    A tile is one block of the operator. A long Hadamard block is cut into shorter tiles instead,
    whose outputs are added with signs.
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
            _Hadamard(self.backend).forward(work, work)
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
            _Hadamard(self.backend).forward(work, work)
            return work
        name = "idct" if self.basis == "dct" else "ifft"
        return self.backend.fft(name, work, self.length, "ortho").real
