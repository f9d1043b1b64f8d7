"""How often the estimator's defaults miss eps, beside `GaussianRandomProjection`'s matrix."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse
from sklearn.random_projection import johnson_lindenstrauss_min_dim

import fastjl
from benchmarks.failure_rates import failures, with_points
from benchmarks.point_sets import FEW, MANY, PointSet, hard_sets
from benchmarks.timing import Effort, Record
from benchmarks.workloads import squared_distances
from fastjl.families.kinds import AUTO, construct


def _default(eps: float, m: int, n: int, seed: int) -> fastjl.Operator:
    return construct(AUTO, m, n, seed, {}, eps)


def on_hard_cases(effort: Effort) -> Iterator[Record]:
    """A smaller eps needs longer points, and so gets fewer seeds."""
    trials = [(0.4, 64, 300), (0.1, 128, 100), (0.05, 192, 50), (0.03, 256, 30), (0.02, 384, 20)]
    for eps, side, seeds in effort.choose(trials, trials[:2], trials[:1]):
        sets, makers = hard_sets(side), {"gaussian": None, "default": partial(_default, eps)}
        hard_sets.cache_clear()  # the longest take gigabytes
        for number in (FEW, MANY):
            m = int(johnson_lindenstrauss_min_dim(number, eps=eps))
            yield from failures(
                makers, m, eps, with_points(number, sets), effort.choose(seeds, 2, 1)
            )


def on_wide_input(effort: Effort) -> Iterator[Record]:
    """100 sparse points among 2**24, where no rotation is chosen."""
    count, n, seeds = 100, 2**24, effort.choose(200, 2, 1)
    starts = 4 * np.random.default_rng(0).choice(n // 4, (count, 1), replace=False)
    for ones in (1, 4):
        places = np.repeat(np.arange(count), ones), (starts + np.arange(ones)).ravel()
        X = scipy.sparse.csr_array((np.ones(count * ones, "f"), places), (count, n))
        case = "one-hot" if ones == 1 else "four neighbouring ones"
        for eps in effort.choose((0.1, 0.05, 0.04, 0.03, 0.02), (0.1, 0.03), (0.4,)):
            m = int(johnson_lindenstrauss_min_dim(count, eps=eps))
            alike = PointSet(case, case, np.eye(count, dtype="f"))  # to a Gaussian matrix
            (gaussian,) = failures({"gaussian": None}, m, eps, [alike], seeds)
            embedded = (_default(eps, m, n, seed).apply(X) for seed in range(seeds))
            worst = np.array([abs(squared_distances(Y) / (2 * ones) - 1).max() for Y in embedded])
            ours = {"failures": int((worst > eps).sum()), "median_worst": float(np.median(worst))}
            yield from (gaussian, {**gaussian, "name": "default", **ours})
