"""A stage: `lstsq` beside CuPy's and torch's."""

import importlib
from contextlib import nullcontext
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

import fastjl
from benchmarks.gpu import arrays
from benchmarks.gpu.cases import Case, Run
from benchmarks.least_squares import Shape, dense_problem
from benchmarks.timing import BRIEF, SMOKE, Call, check_close, side_by_side


def _by_torch(M: Any, b: Any, run: Run) -> Any:
    torch, kernels = importlib.import_module("torch"), "tests.virtual_gpu.torch_kernels"
    with importlib.import_module(kernels).AllThroughTheHost() if run.is_virtual else nullcontext():
        return torch.linalg.lstsq(M, b[:, None], driver="gels").solution[:, 0]


def _measure(shape: Shape, run: Run) -> None:
    shape = run.effort.choose(shape, shape._replace(n=20_000), shape._replace(n=200, d=6))
    cupy = arrays.cupy()
    M, b = dense_problem(shape, cupy)
    result, tensors = fastjl.lstsq(M, b), (arrays.as_tensor(M), arrays.as_tensor(b))
    peers: dict[str, Call] = {
        "cupy.linalg.lstsq": lambda: cupy.linalg.lstsq(M, b, float(np.finfo(M.dtype).eps))[0],
        "torch.linalg.lstsq": partial(_by_torch, *tensors, run),
    }
    for name, solve in peers.items():
        fitted = M @ cupy.asarray(arrays.on_host(solve()))
        check_close(f"lstsq, beside {name},", (M @ result.x).get(), fitted.get(), 1e-3)
    if not run.is_warm_up:
        calls: dict[str, Call] = {"fastjl": partial(fastjl.lstsq, M, b), **peers}
        timings = side_by_side(calls, run.effort.choose(BRIEF, SMOKE, SMOKE), arrays.event_clock())
        seconds = {name: asdict(timing) for name, timing in timings.items()}
        run.record({"seconds": seconds, "method": result.method, "iterations": result.iterations})


_SHAPES = Shape(200_000, 500, 1e10), Shape(100_000, 300, 1e4, "float32"), Shape(500_000, 20, 1e3)
CASES: dict[str, Case] = {str(shape): partial(_measure, shape) for shape in _SHAPES}
