"""Sampling through a whole transform, for the sizes that the fused kernels do not cover.

One kernel flips and pads, cuFFT or our Hadamard transform runs, and a sparse product applies the
last twiddles and keeps the rows.
"""

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fastjl.backends.base import Kernel
from fastjl.backends.common import tables
from fastjl.backends.common.bits import parity
from fastjl.backends.common.dtypes import Array, DType, SparseArray, result_dtype
from fastjl.backends.cuda.common.chunks import CHUNK, Geometry
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.kernels import blocks_for, struct, with_layout
from fastjl.backends.cuda.sparse.product import SparseRows


class WholeSampling(Kernel):
    def __init__(self, backend: CudaDevice, table: tables.Sampling, dtype: DType) -> None:
        self.backend, self.dtype, self.hadamard = backend, dtype, table.basis == "hadamard"
        columns, self.length = table.columns, table.size
        # A narrow range of columns lies within two shorter tiles.
        if self.hadamard and len(table.blocks) == 1:
            self.length = min(table.size, 1 << (len(columns) - 1).bit_length())
        tiles = range(columns.start // self.length, -(-columns.stop // self.length))
        self.geometry = Geometry(
            blocks=len(tiles),
            first_block=tiles.start,
            size=self.length,
            start=columns.start,
            stop=columns.stop,
            cosine=table.basis == "dct",
        )
        self.transform = backend.kernel(tables.Hadamard(1.0), dtype)
        self.signs = backend.upload(table.packed_signs())

        if self.hadamard:
            keep = spread = _hadamard_selection(table, self.length, tiles)
        else:
            keep, spread = _fourier_selections(table)
        blocks = scipy.sparse.identity(len(table.blocks))
        keep, spread = (scipy.sparse.kron(blocks, matrix, "csr") for matrix in (keep, spread))
        self.keep = SparseRows(backend, keep, dtype)
        self.spread = SparseRows(backend, spread.T, dtype)
        self.spectrum_length = keep.shape[1]

    def forward(self, x: Array, out: Array) -> None:
        for rows in self.backend.row_chunks(x.shape[0], self.spectrum_length):
            count = rows.stop - rows.start
            work = self.backend.xp.empty((count * self.geometry.blocks, self.length), self.dtype)
            self._flip("flip_and_pad", x[rows], work)
            if self.hadamard:
                self.transform.forward(work, work)
            else:
                work = self.backend.fft("rfft", work, self.length).view(self.dtype)
            self.keep(work.reshape(count, -1), out[rows])

    def adjoint(self, y: Array, out: Array) -> None:
        for rows in self.backend.row_chunks(y.shape[0], self.spectrum_length):
            count = rows.stop - rows.start
            work = self.backend.xp.empty((count, self.spectrum_length), self.dtype)
            self.spread(y[rows], work)
            work = work.reshape(count * self.geometry.blocks, -1)
            if self.hadamard:
                self.transform.forward(work, work)
            else:
                spectrum = work.view(result_dtype(self.dtype, True))
                work = self.backend.fft("irfft", spectrum, self.length, "forward")
            self._flip("flip_and_trim", out[rows], work)

    def _flip(self, kernel: str, points: Array, work: Array) -> None:
        geometry = self.geometry._replace(row_blocks=work.shape[0])
        blocks = blocks_for(geometry.row_blocks * -(-self.length // CHUNK))
        arguments = *with_layout(points), work, struct(geometry), self.signs
        self.backend.launch(kernel, self.dtype, blocks, *arguments)


def _selection(
    outputs: ArrayLike, places: ArrayLike, weights: ArrayLike, shape: tuple[int, int]
) -> SparseArray:
    outputs, places, weights = (a.ravel() for a in np.broadcast_arrays(outputs, places, weights))
    matrix = scipy.sparse.csr_matrix((weights, (outputs, places)), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def _hadamard_selection(table: tables.Sampling, length: int, tiles: range) -> SparseArray:
    """The sparse matrix that takes the transforms of a block's tiles to its kept rows."""
    high, low = np.divmod(table.rows(), length)
    count = len(tiles) // len(table.blocks)
    offsets = np.arange(count)[:, None]
    weights = table.scale * (1 - 2 * parity((tiles.start + offsets) & high))
    return _selection(
        np.arange(table.m), offsets * length + low, weights, (table.m, count * length)
    )


def _fourier_selections(table: tables.Sampling) -> tuple[SparseArray, SparseArray]:
    """The sparse matrix from a block's real FFT to its kept rows, and its twin for `irfft`."""
    rows, size = table.rows(), table.size
    bins = np.minimum(rows, size - rows)
    self_conjugate = 2 * bins % size == 0
    imaginary_sign = np.where(2 * rows > size, -1, 1) * ~self_conjugate
    outputs = np.arange(table.m)
    if table.basis == "dct":
        angles = np.pi / 2 * (rows / size)
        weights = [np.where(rows == 0, 0.5**0.5, np.cos(angles)), imaginary_sign * np.sin(angles)]
    else:
        outputs, weights = np.stack([2 * outputs, 2 * outputs + 1]), [rows * 0 + 1, imaginary_sign]
    places, shape = np.stack([2 * bins, 2 * bins + 1]), (table.outputs, 2 * (size // 2 + 1))
    scaled = table.scale * np.stack(weights)
    halved = scaled * np.where(self_conjugate, 1, 0.5)  # irfft counts the other bins twice
    return _selection(outputs, places, scaled, shape), _selection(outputs, places, halved, shape)
