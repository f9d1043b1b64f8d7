"""Whether operators keep whole subspaces, and whether their own rows are independent."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse
from numpy.typing import NDArray

import fastjl
from benchmarks.failure_rates import FAST_OPERATORS, SIZES
from benchmarks.timing import Effort, Record

STRIDES = (2, 3, 4, 16, 32, 64, 512)
COMPARED = {name: FAST_OPERATORS[name] for name in ("sketch", "sors hadamard", "sparse_sign")}


def bases(dimension: int, side: int) -> Iterator[tuple[str, Any]]:
    """Orthonormal rows of side**2 entries, each set under the name of its case."""
    n, index = side**2, np.arange(dimension)

    def coordinates(places: NDArray[Any]) -> Any:
        ones = np.ones(dimension, np.float32)
        return scipy.sparse.csr_array((ones, (index, places)), (dimension, n))

    yield "contiguous", coordinates(index)
    yield "contiguous", coordinates(index + 333)
    for stride in STRIDES:
        laps = index * stride // n if n % stride == 0 else 0  # each lap starts one further on
        yield "strided", coordinates(index * stride % n + laps)
    square = math.isqrt(dimension)
    for width in sorted({square, 1 << square.bit_length(), max(4, -(-dimension // side))}):
        yield "patch", coordinates(index // width * side + index % width)
    yield "random", coordinates(np.random.default_rng(0).choice(n, dimension, replace=False))
    yield "Hadamard columns", fastjl.fwht(coordinates(index).toarray())
    yield "DCT columns", scipy.fft.idct(coordinates(index).toarray(), norm="ortho")


def least_singular_value(rows: NDArray[Any]) -> float:
    wide = rows.astype(np.float64)
    return math.sqrt(max(0, np.linalg.eigvalsh(wide @ wide.T)[0]))


def _seeds(m: int, effort: Effort) -> range:
    """Fewer for large m, where a trial is slow and the result hardly varies."""
    return range(
        effort.choose(200 if m <= 129 else 40 if m <= 513 else 5 if m <= 1025 else 1, 1, 1)
    )


def measure(effort: Effort) -> Iterator[Record]:
    """On subspaces of dimension m / 2, where a large Gaussian matrix gives 1 - sqrt(1 / 2)."""
    rng = np.random.default_rng(0)
    for m in effort.choose(SIZES, SIZES[:16], SIZES[:1]):
        side = 128 if m <= 1025 else 256
        for case, basis in bases(m // 2, side):
            for name in ("gaussian", *COMPARED):
                values = []
                for seed in _seeds(m, effort):
                    if make := COMPARED.get(name):
                        embedded = make(m, side**2, seed=seed).apply(basis)
                    else:  # any orthonormal basis gives a Gaussian matrix the same distribution
                        embedded = rng.standard_normal((m // 2, m)) / math.sqrt(m)
                    values.append(least_singular_value(embedded))
                yield {"name": name, "case": case, "m": m, "least_singular_values": values}


def own_rows(effort: Effort) -> Iterator[Record]:
    """At the least n with m <= 0.8 n, and just past the next powers of two."""
    for m in effort.choose(SIZES, SIZES[:16], SIZES[:2]):
        least = -(-5 * m // 4)
        for n in sorted({least, 2 ** least.bit_length() + 8}):
            for name, make in COMPARED.items():
                assert make is not None
                matrices = (make(m, n, seed=seed).to_dense() for seed in _seeds(m, effort))
                dependent = [least_singular_value(matrix) < 1e-5 for matrix in matrices]
                counts = {"seeds": len(dependent), "dependent": sum(dependent)}
                yield {"name": name, "m": m, "n": n, **counts}
