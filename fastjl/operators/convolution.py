"""Convolutions: Corollaries III.3 to III.5 of Yap, Wakin and Rozell."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl import checks
from fastjl.backends import tables
from fastjl.backends.base import Backend
from fastjl.backends.dtypes import Array, in_precision_of
from fastjl.operators import transforms
from fastjl.operators.maps import Adjoint, Map, RealMap, chain
from fastjl.operators.matrices import Signs
from fastjl.operators.operator import Operator, composed
from fastjl.operators.recipes import builds
from fastjl.operators.sors import signed_sampling
from fastjl.operators.unstructured import independent_entries
from fastjl.streams import Seed, Stream, resolve_seed

MAX_BLOCKS = 2**16


class _CirculantRows(RealMap):
    """Entry (i, j) is probe[(j - i) mod n] / sqrt(m), through a real FFT of a fast length."""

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
        weights = backend.constant(self.spectra[adjoint], in_precision_of(out, True))
        for rows in backend.row_chunks(x.shape[0], self.size):
            spectrum = backend.fft("rfft", backend.cast(x[rows], out.dtype), self.size)
            spectrum *= weights
            out[rows] = backend.fft("irfft", spectrum, self.size)[:, : out.shape[1]]


class _GaussianBlocks(RealMap):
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


def _inverse_dft(n: int) -> Map:
    return Adjoint(transforms.whole("dft", n))


@builds("partial_circulant")
def partial_circulant(m: int, n: int, *, seed: Seed = None) -> Operator:
    """The first m rows of a circulant matrix of signs, over sqrt(m), times random signs D."""
    m, n = checks.shape(m, n, transforms.MAX_WHOLE)
    seed = resolve_seed(seed)
    linear = chain(_CirculantRows(m, n, Stream(seed, "probe")), Signs(Stream(seed, "signs"), n))
    return composed("partial_circulant", linear, m=m, n=n, seed=seed)


@builds("random_convolution")
def random_convolution(m: int, n: int, *, seed: Seed = None) -> Operator:
    """sqrt(n / m) * R F D F^H: m random samples of a random circular convolution. Complex."""
    m, n = checks.shape(m, n, transforms.MAX_WHOLE)
    seed = resolve_seed(seed)
    sampling = transforms.sampled(signed_sampling("dft", n, n, m, seed, replace=False))
    return composed("random_convolution", chain(sampling, _inverse_dft(n)), m=m, n=n, seed=seed)


@builds("block_diagonal")
def block_diagonal(m: int, n: int, *, blocks: int, seed: Seed = None) -> Operator:
    """Independent Gaussian blocks on a diagonal, after the convolution F D F^H. Complex.

    Block j has the rows from j * m // blocks and the columns from j * n // blocks.
    """
    m, n = checks.shape(m, n, transforms.MAX_WHOLE)
    blocks = checks.integer("blocks", blocks, 1, min(m, MAX_BLOCKS))
    seed = resolve_seed(seed)
    convolution = transforms.whole("dft", n), Signs(Stream(seed, "signs"), n), _inverse_dft(n)
    linear = chain(_GaussianBlocks(m, n, blocks, seed), *convolution)
    return composed("block_diagonal", linear, m=m, n=n, blocks=blocks, seed=seed)
