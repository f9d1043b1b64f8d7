"""On a GPU: the workloads against a plain read, and the times of Figure 3."""

import importlib
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

import fastjl
from benchmarks import figure3
from benchmarks.gpu_peers import pipelines
from benchmarks.timing import Call, Effort, Record, check_close, fastest, side_by_side
from benchmarks.workloads import ALL_WORKLOADS, BASES, Workload
from fastjl.backends import backend_for
from fastjl.operators.operator import MAX_DENSE_ENTRIES


def event_clock(cupy: Any, call: Call, repeats: int) -> float:
    start, end = cupy.cuda.Event(), cupy.cuda.Event()
    start.record()
    for _ in range(repeats):
        call()
    end.record()
    end.synchronize()
    return float(cupy.cuda.get_elapsed_time(start, end)) / 1000 / repeats


def _calls(cupy: Any, work: Workload) -> dict[str, Call]:
    host = work.data(work.dtype)
    stored = cupy.asarray(host.T.copy() if work.as_columns else host)
    x = stored.T if work.as_columns else stored
    read = partial(backend_for(x).read_all, stored.ravel().view(np.float32))
    sketch = fastjl.sketch(work.m, work.n, seed=0)
    check_close("sketch", sketch.apply(x).get(), sketch.apply(host))
    calls: dict[str, Call] = {"plain read": read, "sketch": partial(sketch.apply, x)}
    for basis in BASES:
        A = fastjl.sors(work.m, work.n, basis=basis, seed=0)
        E = fastjl.block_sors(work.m, work.n, m1=work.m1_for_blocks, basis=basis, seed=0)
        group: dict[str, Call] = {f"sors {basis}": partial(A.apply, x)}
        group |= {f"{name} {basis}": partial(f, x) for name, f in pipelines(cupy, A, basis).items()}
        if basis == "hadamard" and work.m * work.n <= MAX_DENSE_ENTRIES:
            dense = cupy.asarray(A.to_dense().T.astype(np.float32))
            group["cuBLAS dense"] = partial(cupy.dot, x, dense)
        for name, call in group.items():
            check_close(name, call().get(), A.apply(host))
        check_close("block_sors", E.apply(x).get(), E.apply(host))
        calls |= {**group, f"block_sors {basis}, 16 blocks or more": partial(E.apply, x)}
    return calls


def workloads(effort: Effort) -> Iterator[Record]:
    cupy = importlib.import_module("cupy")
    for work in ALL_WORKLOADS:
        calls = _calls(cupy, work.shrunk(effort.choose(1, 16, 4096)))
        timings = side_by_side(calls, effort, partial(event_clock, cupy))
        for name, timing in timings.items():
            ratio = timing.median / timings["plain read"].median
            about = {**asdict(work), "dtype": np.dtype(work.dtype).name, "case": work.name}
            yield {**about, "name": name, "ratio": ratio, "seconds": asdict(timing)}


def _best_pipeline(cupy: Any, A: Any, basis: str, x: Any) -> Call:
    calls = {name: partial(embed, x) for name, embed in pipelines(cupy, A, basis).items()}
    for name, call in calls.items():
        check_close(name, call().get(), A.apply(x).get())
    return calls[fastest(calls, clock=partial(event_clock, cupy))]


def figure3_records(effort: Effort) -> Iterator[Record]:
    cupy = importlib.import_module("cupy")
    machine = figure3.Machine(
        cupy.asarray, partial(_best_pipeline, cupy), partial(event_clock, cupy)
    )
    return figure3.measure(effort, machine)
