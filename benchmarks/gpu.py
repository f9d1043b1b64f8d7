"""The CUDA kernels beside plain CuPy, cuBLAS, Dao's transform and a device copy."""

import importlib
import importlib.util
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

import fastjl
from benchmarks.timing import Call, Effort, Record, check_close, side_by_side
from benchmarks.workloads import BASES, WORKLOADS, Workload
from fastjl.operators.operator import MAX_DENSE_ENTRIES

_LONGEST_DAO_TRANSFORM = 32768


def event_clock(cupy: Any, call: Call, repeats: int) -> float:
    start, end = cupy.cuda.Event(), cupy.cuda.Event()
    start.record()
    for _ in range(repeats):
        call()
    end.record()
    end.synchronize()
    return float(cupy.cuda.get_elapsed_time(start, end)) / 1000 / repeats


def _hadamard_by_products(cupy: Any, n: int, dtype: Any) -> Any:
    """Plain CuPy has no Hadamard transform. Its best is a few products with H_64."""
    from scipy.linalg import hadamard

    levels = n.bit_length() - 1
    radices = [2 ** min(6, levels - done) for done in range(0, levels, 6)]
    factors = [cupy.asarray((hadamard(radix) / np.sqrt(radix)).astype(dtype)) for radix in radices]

    def transform(x: Any) -> Any:
        for factor in factors:  # each turn moves the digit that it transformed to the front
            turned = cupy.dot(x.reshape(-1, len(factor)), factor).reshape(len(x), -1, len(factor))
            x = cupy.ascontiguousarray(cupy.moveaxis(turned, 2, 1)).reshape(x.shape)
        return x

    return transform


def _dao(cupy: Any, x: Any) -> Any:
    torch, dao = map(importlib.import_module, ("torch", "fast_hadamard_transform"))
    return cupy.from_dlpack(dao.hadamard_transform(torch.from_dlpack(x), x.shape[1] ** -0.5))


def _pipelines(cupy: Any, A: Any, basis: str, x: Any) -> dict[str, Call]:
    m, n = A.shape
    rows, signs = A.rows, cupy.asarray((A.signs * np.sqrt(n / m)).astype(x.dtype))
    if basis == "hadamard":
        transforms = {"CuPy": _hadamard_by_products(cupy, n, x.dtype)}
        if n <= _LONGEST_DAO_TRANSFORM and importlib.util.find_spec("fast_hadamard_transform"):
            transforms["Dao"] = partial(_dao, cupy)
    elif basis == "dct":
        transforms = {"CuPy": partial(importlib.import_module("cupyx.scipy.fft").dct, norm="ortho")}
    else:
        transforms, rows = (
            {"CuPy": partial(cupy.fft.rfft, norm="ortho")},
            np.minimum(rows, n - rows),
        )
    kept, mirrored = (
        cupy.asarray(rows),
        cupy.asarray(np.where(rows == A.rows, 1, -1).astype(x.dtype)),
    )

    def pipeline(transform: Any) -> Any:
        result = cupy.take(transform(x * signs), kept, axis=1)
        if basis == "dft":
            cupy.multiply(result.imag, mirrored, out=result.imag)
        return result

    return {f"{name} {basis}": partial(pipeline, function) for name, function in transforms.items()}


def _calls(cupy: Any, work: Workload) -> dict[str, Call]:
    host = work.data()
    x, copy = cupy.asarray(host), cupy.empty(host.shape, host.dtype)
    calls: dict[str, Call] = {"device copy": partial(cupy.copyto, copy, x)}
    for basis in BASES:
        A = fastjl.sors(work.m, work.n, basis=basis, seed=0)
        E = fastjl.block_sors(work.m, work.n, basis=basis, seed=0)
        group: dict[str, Call] = {
            f"sors {basis}": partial(A.apply, x),
            **_pipelines(cupy, A, basis, x),
        }
        if basis == "hadamard" and work.m * work.n <= MAX_DENSE_ENTRIES:
            group["cuBLAS dense"] = partial(
                cupy.dot, x, cupy.asarray(A.to_dense().T.astype(x.dtype))
            )
        for name, call in group.items():
            check_close(name, call().get(), A.apply(host))
        check_close("block_sors", E.apply(x).get(), E.apply(host))
        calls |= {**group, f"block_sors {basis}": partial(E.apply, x)}
    return calls


def measure(effort: Effort) -> Iterator[Record]:
    cupy = importlib.import_module("cupy")
    for work in WORKLOADS:
        calls = _calls(cupy, work.shrunk(effort.choose(1, 16, 4096)))
        timings = side_by_side(calls, effort, partial(event_clock, cupy))
        for name, timing in timings.items():
            ratio = timing.median / timings["device copy"].median
            yield {"case": work.name, "name": name, "ratio": ratio, "seconds": asdict(timing)}
