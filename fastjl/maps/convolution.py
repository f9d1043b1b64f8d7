"""The maps that only the convolution operators need."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.base import Backend
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array, in_precision_of
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.steps import Step, one_after_another, shifted
from fastjl.maps import transforms
from fastjl.maps.base import ArrayMap, DenseMap, Map
from fastjl.maps.matrices import independent_entries
from fastjl.streams import Stream


class CirculantRows(ArrayMap):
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


class GaussianBlocks(DenseMap):
    """`count` independent Gaussian matrices on a diagonal."""

    table: tables.Table

    def __init__(self, m: int, n: int, count: int, seed: int) -> None:
        self.m, self.n, self.count, self.seed = m, n, count, seed
        self.table = tables.Table()

    def _blocks(self, _: tables.Table) -> list[tuple[slice, slice, Map]]:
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

    def plan_dense(self, backend: Backend, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        steps = []
        for rows, columns, block in self.table.derived("blocks", self._blocks):
            read, written = (rows, columns) if adjoint else (columns, rows)
            step = block.plan(backend, given.of_columns(read), out.of_columns(written), adjoint)
            steps.append(
                shifted(step, read.start * given.strides[1], written.start * out.strides[1])
            )
        return one_after_another(steps)
