"""fastjl beside its peers: time, distortion, build time and peak memory; and growth."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray
from sklearn import config_context
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection
from threadpoolctl import threadpool_limits

import fastjl
from benchmarks.memory import watch_peak
from benchmarks.peers import Embed, best_pipeline, read_limit
from benchmarks.timing import Effort, Record, side_by_side
from benchmarks.workloads import ALL_WORKLOADS, BASES, W2, Workload, m1_for_blocks

_MOST_DENSE_ENTRIES = 2**28  # scikit-learn draws them all in float64, then converts


def _count_sketch(m: int, x: NDArray[Any]) -> Embed:
    """SciPy draws the matrix anew in each call, so it is taken out once."""
    identity = scipy.sparse.identity(x.shape[1], format="csc")
    dtype = np.promote_types(x.dtype, np.float32)
    matrix = scipy.linalg.clarkson_woodruff_transform(identity, m, 0).astype(dtype)
    return lambda points: (matrix @ points.T.astype(dtype, copy=False)).T


def _contenders(work: Workload, x: NDArray[Any]) -> dict[str, Callable[[], Embed]]:
    """Each entry builds a function that embeds. A peer's settings are tuned beforehand."""

    def ours(make: Any, **options: Any) -> Embed:
        return make(work.m, work.n, seed=0, **options).apply

    def fitted(kind: Any) -> Embed:
        return kind(work.m, random_state=0).fit(x[:1]).transform

    builders: dict[str, Callable[[], Embed]] = {"sketch": partial(ours, fastjl.sketch)}
    for basis in BASES:
        builders[f"sors {basis}"] = partial(ours, fastjl.sors, basis=basis)
        if not work.as_columns:  # the pipelines are made for rows, and would mostly be transposing
            A = fastjl.sors(work.m, work.n, basis=basis, seed=0)
            builders[f"{basis} peer"] = best_pipeline(A, basis, x)
    builders["block_sors, one block if n <= 4 m^2"] = partial(ours, fastjl.block_sors)
    builders["block_sors, 16 blocks or more"] = partial(
        ours, fastjl.block_sors, m1=m1_for_blocks(work.n)
    )
    if x.itemsize >= 4:  # scikit-learn takes no bfloat16
        if work.m * work.n <= _MOST_DENSE_ENTRIES:
            builders["scikit-learn Gaussian"] = partial(fitted, GaussianRandomProjection)
        builders["scikit-learn sparse"] = partial(fitted, SparseRandomProjection)
    builders["SciPy CountSketch"] = partial(_count_sketch, work.m, x)
    return builders


def first_use(build: Callable[[], Embed], x: NDArray[Any]) -> tuple[Embed, Record]:
    """Builds and applies once. Peak memory is what that adds."""
    peak_bytes = watch_peak()
    start = time.perf_counter()
    embed = build()
    result = embed(x)
    seconds = time.perf_counter() - start
    peak = peak_bytes()
    lengths = np.einsum("ij,ij->i", x, x, dtype=np.float64, casting="unsafe")
    distortion = float(np.abs(np.linalg.norm(result, axis=1) ** 2 / lengths - 1).max())
    if not distortion < 10 / np.sqrt(result.shape[1]):  # seven standard deviations
        raise AssertionError(f"an embedding has distortion {distortion}")
    return embed, {"first_use_seconds": seconds, "peak_bytes": peak, "distortion": distortion}


@contextmanager
def _threads(count: int) -> Iterator[None]:
    fastjl.set_num_threads(count)
    try:
        with threadpool_limits(count):
            yield
    finally:
        fastjl.set_num_threads(None)


def _compare(work: Workload, threads: int, effort: Effort) -> Iterator[Record]:
    x = work.as_defined()
    with _threads(threads), config_context(assume_finite=True):
        calls, details = {"read limit": read_limit(x)}, {}
        for name, build in _contenders(work, x).items():
            embed, details[name] = first_use(build, x)
            details[name]["settings"] = getattr(build, "settings", None)
            calls[name] = partial(embed, x)
        timings = side_by_side(calls, effort)
    for name, timing in timings.items():
        record = {**asdict(work), "workload": work.name, "name": name, **details.get(name, {})}
        if name in details:  # tables are built on first use
            record["build_seconds"] = max(0.0, record["first_use_seconds"] - timing.median)
        yield {**record, "dtype": x.dtype.name, "threads": threads, "seconds": asdict(timing)}


def measure(effort: Effort) -> Iterator[Record]:
    every_thread = fastjl.info()["threads"]
    trials = [(work, every_thread) for work in ALL_WORKLOADS]
    variations = [
        (replace(W2, name="W2, one thread"), 1),
        (replace(W2, name="W2, float64", dtype=np.float64), every_thread),
    ]
    for work, threads in trials + effort.choose(variations, [], variations):
        yield from _compare(work.shrunk(effort.choose(1, 64, 4096)), threads, effort)


def growth(effort: Effort) -> Iterator[Record]:
    base = Workload("base", 100, 2**16, 256).shrunk(effort.choose(1, 400, 4096))
    longer = replace(base, name="tenfold n", n=10 * base.n)
    for work in (base, longer, replace(base, name="tenfold batch", vectors=10 * base.vectors)):
        yield from _compare(work, fastjl.info()["threads"], effort)
