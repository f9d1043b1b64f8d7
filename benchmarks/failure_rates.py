"""How often each operator fails at `min_dim`, on real data and on hard cases."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.stats import chi2

import fastjl
from benchmarks.point_sets import BLOCK_ROWS, FEW, MANY, PointSet, hard_sets, plain_sets, real_sets
from benchmarks.timing import Effort, Record
from benchmarks.workloads import BASES, squared_distances
from fastjl.backends.common.dtypes import Array

Makers = Mapping[str, Callable[..., Any] | None]
# Just below, at and just above powers of two, where the rules of `sketch` change.
SIZES = (8, *(2**power + step for power in range(4, 13) for step in (-1, 0, 1)))


def _at_next_valid_m(make: Any, m: int, n: int, seed: int) -> Any:
    for size in count(m):
        with suppress(ValueError):
            return make(size, n, seed=seed)


OPERATORS: dict[str, Callable[..., Any]] = {
    "gaussian": fastjl.gaussian,
    "sketch": fastjl.sketch,
    "rademacher": fastjl.rademacher,
    "orthoprojector": fastjl.orthoprojector,
    **{f"sors {basis}": partial(fastjl.sors, basis=basis) for basis in BASES},
    **{f"sors {basis} rounds=2": partial(fastjl.sors, basis=basis, rounds=2) for basis in BASES},
    "block_sors": fastjl.block_sors,
    f"block_sors m1={BLOCK_ROWS}": partial(fastjl.block_sors, m1=BLOCK_ROWS),
    "sparse_sign": fastjl.sparse_sign,
    "sparse_sign nnz=1": partial(fastjl.sparse_sign, nnz=1),
    "partial_circulant": fastjl.partial_circulant,
    "random_convolution": fastjl.random_convolution,
    "block_diagonal blocks=8": partial(fastjl.block_diagonal, blocks=8),
    "devore": partial(_at_next_valid_m, fastjl.devore),
    "modular_binary": partial(_at_next_valid_m, fastjl.modular_binary),
    **{
        f"orthonormal_system {system}": partial(fastjl.orthonormal_system, system=system)
        for system in ("trigonometric", "chebyshev", "legendre")
    },
    "hashed, of sors with 4m rows": lambda m, n, seed: fastjl.hashed(
        fastjl.sors(4 * m, n, seed=seed), m, seed=seed
    ),
}


# None is a Gaussian matrix on the points' span: the same distribution, at a fraction of the cost.
GAUSSIAN_AND_SKETCH: Makers = {"gaussian": None, "sketch": fastjl.sketch}
FAST_OPERATORS: Makers = {
    **GAUSSIAN_AND_SKETCH,
    **{
        name: OPERATORS[name]
        for name in ("sors hadamard", "sors dct", "sors hadamard rounds=2", "sparse_sign")
    },
}


def _on_their_span(rows: NDArray[Any]) -> Array:
    """Shorter rows with the same inner products."""
    return np.transpose(np.linalg.qr(rows.T.astype(np.float64), "r"))


def worst_distortions(
    make: Callable[..., Any] | None, m: int, sets: Sequence[NDArray[Any]], seeds: int
) -> NDArray[np.float64]:
    """Over all pairs, at [seed, set]. The sets have the same shape."""
    distances = [squared_distances(points) for points in sets]
    if make is None:
        sets = [_on_their_span(points) for points in sets]
    X, worst = np.concatenate(sets), np.empty((seeds, len(sets)))
    for seed in range(seeds):
        if make is None:
            gaussian = np.random.default_rng(seed).standard_normal((m, X.shape[1])) / np.sqrt(m)
            Y = X @ _on_their_span(gaussian.T)
        else:
            Y = make(m, X.shape[1], seed=seed).apply(X).view(np.float32)
        for index, embedded in enumerate(np.split(Y, len(sets))):
            worst[seed, index] = np.abs(squared_distances(embedded) / distances[index] - 1).max()
    return worst


def failures(
    makers: Makers, m: int, eps: float, sets: Sequence[PointSet], seeds: int
) -> Iterator[Record]:
    """A seed fails if any pair's distortion is over eps."""
    for name, make in makers.items():
        worst = worst_distortions(make, m, [each.points for each in sets], seeds)
        for each, found in zip(sets, worst.T, strict=True):
            yield {
                "name": name,
                "case": each.case,
                "set": each.name,
                "m": m,
                "eps": eps,
                "seeds": seeds,
                "failures": int((found > eps).sum()),
                "median_worst": float(np.median(found)),
            }


def with_points(number: int, sets: Sequence[PointSet]) -> list[PointSet]:
    return [each for each in sets if len(each.points) == number]


def measure(effort: Effort) -> Iterator[Record]:
    """`min_dim` allows a Gaussian matrix to fail for 1% of the seeds."""
    m, seeds = fastjl.min_dim(FEW, 0.4), effort.choose(1000, 3, 1)
    return failures(OPERATORS, m, 0.4, plain_sets(64), seeds)


def on_hard_cases(effort: Effort) -> Iterator[Record]:
    """Many more sets, and a smaller eps too. The other operators get a tenth of the seeds."""
    trials = [(0.4, 64, OPERATORS), (0.1, 128, FAST_OPERATORS)]
    for eps, side, makers in effort.choose(trials, trials[:1], [(0.4, 64, GAUSSIAN_AND_SKETCH)]):
        sets = hard_sets(side)
        for number in (FEW, MANY):
            m, chosen = fastjl.min_dim(number, eps), with_points(number, sets)
            for name, make in {**makers, **GAUSSIAN_AND_SKETCH}.items():
                seeds = effort.choose(1000 if name in GAUSSIAN_AND_SKETCH else 100, 1, 1)
                yield from failures({name: make}, m, eps, chosen, seeds)


def eps_at(m: int, points: int) -> float:
    """The distortion for which `min_dim`'s rule gives m. It may be over 1."""
    allowed = 0.01 / (points * (points - 1) / 2)

    def excess(eps: float) -> float:
        return float(chi2.sf(m * (1 + eps), m) + chi2.cdf(m * (1 - eps), m) - allowed)

    return float(brentq(excess, 0, 100))


def at_many_sizes(effort: Effort) -> Iterator[Record]:
    for m in effort.choose(SIZES, SIZES[:16], SIZES[:1]):
        sets, seeds = hard_sets(64 if m <= 1025 else 128), effort.choose(1000, 1, 1)
        yield from failures(GAUSSIAN_AND_SKETCH, m, eps_at(m, FEW), with_points(FEW, sets), seeds)


def at_small_eps(effort: Effort) -> Iterator[Record]:
    """Where `sketch` ends: one-hot points at random places of a long vector."""
    n, seeds = 2**22, effort.choose(200, 2, 1)
    places = np.random.default_rng(0).choice(n, MANY, replace=False)
    X = scipy.sparse.csr_array((np.ones(MANY), (np.arange(MANY), places)), (MANY, n))
    for eps in effort.choose((0.07, 0.05, 0.03), (0.07,), (0.4,)):
        m = fastjl.min_dim(MANY, eps)
        embedded = (fastjl.sketch(m, n, seed=seed).apply(X) for seed in range(seeds))
        worst = np.array([np.abs(squared_distances(Y) / 2 - 1).max() for Y in embedded])
        counts = {"seeds": seeds, "failures": int((worst > eps).sum())}
        yield {"name": "sketch", "case": f"eps = {eps}", "median_worst": np.median(worst), **counts}


def on_real_data(effort: Effort) -> Iterator[Record]:
    makers = {**FAST_OPERATORS, "block_sors": fastjl.block_sors}
    sets = list(real_sets().items())
    for name, points in effort.choose(sets, sets, sets[-2:]):
        m, seeds = fastjl.min_dim(len(points), 0.4), effort.choose(100, 2, 1)
        yield from failures(makers, m, 0.4, [PointSet(name, name, points)], seeds)
