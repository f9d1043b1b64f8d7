"""Stage 1: real photographs on the GPU against the CPU, and then `fastjl check`."""

import contextlib
import importlib
import io
import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

import fastjl
from benchmarks.gpu import arrays
from benchmarks.gpu.cases import Case, Run
from benchmarks.timing import BRIEF, SMOKE, check_close, side_by_side
from benchmarks.workloads import m1_for_blocks, squared_distances
from fastjl import cli
from fastjl.cli import check

_OPERATORS: dict[str, Callable[[int, int], fastjl.Operator]] = {
    "sors": lambda m, n: fastjl.sors(m, n, seed=0),
    "E = BC": lambda m, n: fastjl.block_sors(m, n, m1=m1_for_blocks(n), seed=0),
    "sketch": lambda m, n: fastjl.sketch(m, n, seed=0),
}
_CROPS, _EPS = 300, 0.2


@cache
def _crops(count: int, side: int) -> tuple[NDArray[np.float32], NDArray[np.float64]]:
    """The points, and their squared distances."""
    X = importlib.import_module("examples.demo").photograph_crops(count, side)
    return X, squared_distances(X)


def _photographs(name: str, as_tensors: bool, run: Run) -> None:
    crops, side = run.effort.choose((_CROPS, 224), (10, 224), (10, 64))
    X, distances = _crops(crops, side)
    A = _OPERATORS[name](fastjl.min_dim(_CROPS, _EPS), X.shape[1])
    x = arrays.cupy().asarray(X)
    x = arrays.as_tensor(x) if as_tensors else x
    result, expected = arrays.on_host(A.matvec(x)), A.apply(X, dtype="float64")
    error = max(
        check_close("one photograph", arrays.on_host(A.matvec(x[1])), expected[1]),
        check_close("all photographs", result, expected),
    )
    on_gpu, on_cpu = (abs(squared_distances(Y) / distances - 1).max() for Y in (result, expected))
    effort = run.effort.choose(BRIEF, SMOKE, SMOKE)
    gpu = side_by_side({name: partial(A.matvec, x)}, effort, arrays.event_clock())
    cpu = side_by_side({name: partial(A.matvec, X)}, effort)
    run.record(
        {
            "shape": f"{crops} x {X.shape[1]} to {A.shape[0]}",
            "error": error,
            "distortion": on_gpu,
            "cpu_distortion": on_cpu,
            "seconds": gpu[name].median,
            "cpu_seconds": cpu[name].median,
            "cpu_kernel": fastjl.info()["cpu_kernel"],
        }
    )
    # Twice eps is over eight standard deviations, and so no bad luck.
    if not (on_gpu < 2 * _EPS and math.isclose(on_gpu, on_cpu, rel_tol=1e-3)):
        raise AssertionError(f"the distortion is {on_gpu} on the GPU and {on_cpu} on the CPU")


def _fastjl_check(run: Run) -> None:
    if run.is_virtual:
        check.TIMED_SHAPE = 2, 4096
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(out):
        status = cli.main(["check", "--device", "cuda"])
    run.record({"output": out.getvalue()})
    if status:
        raise AssertionError(out.getvalue())


CASES: dict[str, Case] = {
    **{
        f"{name}, {'tensors' if as_tensors else 'CuPy'}": partial(_photographs, name, as_tensors)
        for as_tensors in (False, True)
        for name in _OPERATORS
    },
    "fastjl check": _fastjl_check,
}
