"""Sampling through a whole transform, for the sizes that the fused kernels do not cover.

One kernel flips and pads, cuFFT or our Hadamard transform runs, and a sparse product applies the
last twiddles and keeps the rows.
"""

from functools import partial

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fastjl.backends.base import Kernel
from fastjl.backends.common import tables
from fastjl.backends.common.bits import parity
from fastjl.backends.common.dtypes import DType, SparseArray, result_dtype
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.cuda.common.chunks import CHUNK, Geometry
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.kernels import blocks_for, layout_of, struct, variant
from fastjl.backends.cuda.sparse.product import SparseRows
from fastjl.backends.steps import Step, by_rows, chained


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
        self.transform = backend.kernel(tables.Hadamard(self.length, 1.0), dtype)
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

    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        chunks = self.backend.row_chunks(out.shape[0], self.spectrum_length)
        return by_rows(chunks, partial(self._plan_rows, adjoint=adjoint), given, out)

    def _plan_rows(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        backend, tiles = self.backend, out.shape[0] * self.geometry.blocks
        padded = ArrayForm.contiguous((tiles, self.length), self.dtype)
        spectra = ArrayForm.contiguous((out.shape[0], self.spectrum_length), self.dtype)
        if adjoint:
            first, flip = self.spread.plan(given, spectra), self._flip("flip_and_trim", out, padded)
            last = Step(lambda x, out, work, stream: flip.run(out, x, work, stream))
        else:
            first, last = self._flip("flip_and_pad", given, padded), self.keep.plan(spectra, out)
        if self.hadamard:
            return chained(
                chained(first, None, self.transform.plan(padded, padded, False)), padded, last
            )
        halves = ArrayForm.contiguous((tiles, self.length // 2 + 1), result_dtype(self.dtype, True))
        name, norm = ("irfft", "forward") if adjoint else ("rfft", "backward")
        view = backend.viewer(middle := halves if adjoint else padded)

        def transform(x: int, out: int, work: int, stream: object) -> None:
            result = backend.fft(name, view(x), self.length, norm)
            last.run(result.data.ptr, out, work, stream)

        return chained(first, middle, Step(transform, 0, True))

    def _flip(self, name: str, points: ArrayForm, padded: ArrayForm) -> Step:
        """It takes the addresses of the points and of the padded tiles."""
        kernel = self.backend.launch.compiled(variant(name, self.dtype))
        geometry = struct(self.geometry._replace(row_blocks=padded.shape[0]))
        grid, layout = (blocks_for(padded.shape[0] * -(-self.length // CHUNK)),), layout_of(points)
        return Step(
            lambda x, to, _, on: kernel.launch(grid, (x, layout, to, geometry, self.signs), on)
        )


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
