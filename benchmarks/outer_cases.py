"""`outer_sketch` on the matrices that are hardest for it, at several widths."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import fastjl
from benchmarks.timing import Effort, Record

POINTS = 24
Factors = tuple[NDArray[Any], NDArray[Any]]


def _gaussian(terms: int, rows: int, columns: int, rng: np.random.Generator) -> Factors:
    shapes = ((POINTS, terms, side) for side in (rows, columns))
    left, right = (rng.standard_normal(shape, np.float32) for shape in shapes)
    return left, right


def _equal_terms(rng: np.random.Generator) -> Factors:
    left, right = (np.repeat(factor, 16, axis=1) for factor in _gaussian(1, 3072, 3072, rng))
    return left, right


def _one_hot(side: int, among: int, rng: np.random.Generator) -> NDArray[np.float32]:
    """The ones lie among the first few entries, so that some points share them."""
    return (np.arange(side) == rng.integers(among, size=(POINTS, 1, 1))).astype(np.float32)


CASES: dict[str, Callable[[np.random.Generator], Factors]] = {
    "rank 64, 3072 x 3072": partial(_gaussian, 64, 3072, 3072),
    "rank one, 3072 x 3072": partial(_gaussian, 1, 3072, 3072),
    "16 equal terms": _equal_terms,
    "rank one, 200 x 200": partial(_gaussian, 1, 200, 200),
    "one entry": lambda rng: (_one_hot(3072, 8, rng), _one_hot(3072, 64, rng)),
    "one entry, 200 x 200": lambda rng: (_one_hot(200, 8, rng), _one_hot(200, 64, rng)),
    "one row": lambda rng: (_one_hot(50257, 8, rng), _gaussian(1, 1, 768, rng)[1]),
    "1 x 50257": partial(_gaussian, 1, 1, 50257),
    "rank 8, 8 x 4096": partial(_gaussian, 8, 8, 4096),
    "rank one, 50257 x 3": partial(_gaussian, 1, 50257, 3),
    "2 x 3": partial(_gaussian, 2, 2, 3),
}


def errors(factors: Factors, m: int, width: int | None, seeds: int) -> tuple[float, float]:
    """RMS errors over a Gaussian matrix's: of squared norms, and of inner products."""
    left, right = factors
    products = [np.einsum("pti,qsi->pqts", x, x, dtype=float, optimize=True) for x in factors]
    exact = (products[0] * products[1]).sum(axis=(2, 3))
    lengths = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    squares = np.zeros_like(exact)
    for seed in range(seeds):
        A = fastjl.outer_sketch(m, (left.shape[2], right.shape[2]), width=width, seed=seed)
        Y = A.apply_outer(left, right).astype(float)
        squares += ((Y @ Y.T - exact) / lengths) ** 2 / seeds
    relative = squares * m / (1 + (exact / lengths) ** 2)  # a Gaussian matrix's variance
    pairs = np.triu_indices(POINTS, 1)
    return float(np.sqrt(np.diag(relative).mean())), float(np.sqrt(relative[pairs].mean()))


def measure(effort: Effort) -> Iterator[Record]:
    for name, make in CASES.items():
        factors = make(np.random.default_rng(0))
        for m in effort.choose([2048, 3000, 32768], [2048], [64]):
            default = fastjl.outer_sketch(m, (1, 1)).width
            for share in (0.25, 0.5, 1, 2):
                norms, pairs = errors(factors, m, int(share * default), effort.choose(20, 5, 1))
                yield {"case": name, "m": m, "width": share, "norms": norms, "pairs": pairs}
