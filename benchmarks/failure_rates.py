"""How often each operator fails at `min_dim`, on real data and on hard cases."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import pdist
from sklearn.datasets import load_sample_images
from sklearn.feature_extraction.image import extract_patches_2d

import fastjl
from benchmarks.timing import Effort, Record
from benchmarks.workloads import BASES

SIDE, POINTS, EPS = 64, 32, 0.4
N = SIDE**2
BLOCK_ROWS = 32  # m1 of the small-block E = BC, whose blocks are what "one block" means


def point_sets() -> dict[str, NDArray[Any]]:
    rng = np.random.default_rng(0)
    grey = [image.mean(axis=2) for image in load_sample_images().images]
    patches = [
        extract_patches_2d(g, (SIDE, SIDE), max_patches=POINTS // 2, random_state=0) for g in grey
    ]
    sets = {"photographs": np.concatenate(patches).reshape(POINTS, N)}
    for name in (
        "one spike",
        "neighbouring spikes",
        "constant",
        "one block",
        "coordinate subspace",
    ):
        sets[name] = np.zeros((POINTS, N))  # the first point stays at the origin
    sets["one spike"][np.arange(1, POINTS), rng.choice(N, POINTS - 1, replace=False)] = 1
    for row, start in enumerate(rng.choice(N // 4, POINTS - 1, replace=False), 1):
        sets["neighbouring spikes"][row, 4 * start : 4 * start + 4] = 1
    sets["constant"] += np.arange(POINTS)[:, None]
    sets["one block"][1:, : BLOCK_ROWS**2] = rng.standard_normal((POINTS - 1, BLOCK_ROWS**2))
    sets["coordinate subspace"][1:, :16] = rng.standard_normal((POINTS - 1, 16))
    return sets


def _at_next_valid_m(make: Any, m: int, n: int, seed: int) -> Any:
    for size in count(m):
        with suppress(ValueError):
            return make(size, n, seed=seed)


OPERATORS: dict[str, Callable[..., Any]] = {
    "gaussian": fastjl.gaussian,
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


def measure(effort: Effort) -> Iterator[Record]:
    """A seed fails if any pair's distortion is over EPS. `min_dim` allows 1% for a Gaussian."""
    sets, seeds = point_sets(), effort.choose(1000, 3, 1)
    X = np.concatenate(list(sets.values())).astype(np.float32)
    distances = [pdist(points, "sqeuclidean") for points in sets.values()]
    m = fastjl.min_dim(POINTS, EPS)
    for name, make in OPERATORS.items():
        worst = np.empty((seeds, len(sets)))
        for seed in range(seeds):
            A = make(m, N, seed=seed)
            embedded = np.split(A.apply(X).view(np.float32), len(sets))
            for index, (Y, before) in enumerate(zip(embedded, distances, strict=True)):
                worst[seed, index] = np.abs(pdist(Y, "sqeuclidean") / before - 1).max()
        for case, found in zip(sets, worst.T, strict=True):
            outcome = {
                "failures": int((found > EPS).sum()),
                "median_worst": float(np.median(found)),
            }
            yield {"name": name, "case": case, "m": A.shape[0], "seeds": seeds, **outcome}
