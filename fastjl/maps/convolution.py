"""The maps that only the convolution operators need."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.base import Backend
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array, in_precision_of
from fastjl.maps import transforms
from fastjl.maps.base import RealMap
from fastjl.maps.matrices import independent_entries
from fastjl.streams import Stream


class CirculantRows(RealMap):
    """Entry (i, j) is probe[(j - i) mod n] / sqrt(m), through a real FFT of a fast length."""

    calls_library = True

    def __init__(self, m: int, n: int, probe: Stream) -> None:
        self.m, self.n = m, n
        is_fast = transforms.padded_size("dft", n) == n
        self.size = size = n if is_fast else transforms.padded_size("dft", n + m - 1)

        def spectrum() -> NDArray[Any]:
            lags = np.arange(1 - m, n)
            diagonals = np.zeros(size)
            diagonals[lags] = probe.signs(range(n))[lags] / np.sqrt(m)
            return np.fft.rfft(diagonals)

        self.spectra = tables.Constant(lambda: spectrum().conj()), tables.Constant(spectrum)

    def multiply(self, backend: Backend, x: Array, out: Array, adjoint: bool) -> None:
        weights = self.spectra[adjoint].uploaded(backend.upload, in_precision_of(out, True))
        for rows in backend.row_chunks(x.shape[0], self.size):
            spectrum = backend.fft("rfft", backend.cast(x[rows], out.dtype), self.size)
            spectrum *= weights
            out[rows] = backend.fft("irfft", spectrum, self.size)[:, : out.shape[1]]


class GaussianBlocks(RealMap):
    """`count` independent Gaussian matrices on a diagonal."""

    table: tables.Table

    def __init__(self, m: int, n: int, count: int, seed: int) -> None:
        self.m, self.n, self.count, self.seed = m, n, count, seed
        self.table = tables.Table()

    def _blocks(self, _: tables.Table) -> list[tuple[slice, slice, RealMap]]:
        edges = [
            (j * self.m // self.count, j * self.n // self.count) for j in range(self.count + 1)
        ]
        return [
            (
                slice(top, bottom),
                slice(left, right),
                independent_entries(
                    "gaussian", bottom - top, right - left, self.seed, j, self.count
                ),
            )
            for j, ((top, left), (bottom, right)) in enumerate(pairwise(edges))
        ]

    def multiply(self, backend: Backend, x: Array, out: Array, adjoint: bool) -> None:
        for rows, columns, block in self.table.derived("blocks", self._blocks):
            source, target = (rows, columns) if adjoint else (columns, rows)
            block.multiply(backend, x[:, source], out[:, target], adjoint)
