"""`fastjl check`: tests this machine's kernels against the NumPy back end, and times them."""

import importlib
import platform
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl.backends import cpu
from fastjl.backends.base import Backend
from fastjl.backends.common.dtypes import FLOAT64, Array, DType, result_dtype
from fastjl.backends.cpu import threads
from fastjl.backends.cuda.backend import CudaBackend, on_device
from fastjl.backends.cuda.status import device_index, status
from fastjl.cli import stopping
from fastjl.cli.check_cases import Case, accuracy_cases, timed_operators
from fastjl.diagnostics.read_limit import read_all
from fastjl.families.rotation import rotation
from fastjl.families.sketch import sketch
from fastjl.families.sors import sors
from fastjl.operators.inputs import on_host
from fastjl.operators.operator import Operator

TOLERANCES = {32: 2e-6, 64: 1e-13}  # relative error, by the result's bits
TIMED_SHAPE = (1024, 2**16)  # 256 MB of float32, which no cache holds
_TURNS, _CALLS_PER_TURN = 5, 3

# Each comparison gives a result, and what it should have been.
Comparison = Callable[[], tuple[NDArray[Any], NDArray[Any]]]


def run_checks(device: str) -> bool:
    """Prints the report, and returns whether all was right."""
    modules = map(importlib.import_module, ("fastjl", "numpy", "scipy"))
    versions = (f"{module.__name__} {module.__version__}" for module in modules)
    print(*versions, f"Python {platform.python_version()}", platform.platform(), sep=", ")
    backends = _cpu_backends() if device == "cpu" else _cuda_backend(device)
    failures = 0
    for name, backend in backends.items():
        failures += _report_accuracy(name, _comparisons(backend))
    name, backend = next(iter(backends.items()))
    try:
        _report_speed(name, backend)
    except Exception as exception:  # an illegal access above spoils every later call
        failures += 1
        print(f"{name}: cannot be timed: {_described(exception)}")
    print(f"FAILED: {failures} of the checks" if failures else "OK")
    return not failures


def _described(exception: Exception) -> str:
    return f"{type(exception).__name__}: {' '.join(str(exception).split())[:200]}"


def _cpu_backends() -> dict[str, Backend]:
    """The one in use, then the other compiled ones."""
    print(f"CPU kernel {cpu.backend().name}, {threads.count} threads")
    names = [cpu.backend().name, *(name for name in cpu.usable_kernels() if name != "numpy")]
    return {name: cpu.named(name) for name in names}


def _cuda_backend(device: str) -> dict[str, Backend]:
    index, cuda = device_index(device), status()
    if not cuda["available"]:
        raise RuntimeError(cuda["reason"])
    cupy = importlib.import_module("cupy")
    about = cupy.cuda.Device(index)
    print(
        f"{cuda['devices'][index]}, sm_{about.compute_capability}, "
        f"{about.attributes['MultiProcessorCount']} multiprocessors, CuPy {cuda['cupy']}, "
        f"driver {cupy.cuda.runtime.driverGetVersion()}, "
        f"NVRTC {'.'.join(map(str, cupy.cuda.nvrtc.getVersion()))}"
    )
    return {device: on_device(index)}


def _report_accuracy(name: str, comparisons: Iterator[tuple[str, Comparison]]) -> int:
    """Prints a line for each failure, and one in all. Returns the number of failures."""
    passed, failed, worst = 0, 0, dict.fromkeys(TOLERANCES, 0.0)
    for label, compare in comparisons:
        stopping.check()
        try:
            result, expected = compare()
            bits = np.finfo(result.dtype).bits
            error = float(np.linalg.norm(result - expected) / np.linalg.norm(expected))
            problem = None if error <= TOLERANCES[bits] else f"relative error {error:.1e}"
        except Exception as exception:  # the report should show whatever a driver can raise
            problem = _described(exception)
        if problem:
            failed += 1
            print(f"  MISMATCH on {name}: {label}: {problem}", flush=True)
        else:
            passed, worst[bits] = passed + 1, max(worst[bits], error)
    print(
        f"{name}: {passed} of {passed + failed} results match NumPy, within {worst[32]:.1e} "
        f"in float32 and {worst[64]:.1e} in float64",
        flush=True,
    )
    return failed


def _comparisons(backend: Backend) -> Iterator[tuple[str, Comparison]]:
    for case in accuracy_cases():
        for operator, dtype in case.calls():
            label = f"{case.name}, {'forward' if operator is case.operator else 'adjoint'}, {dtype}"
            yield label, partial(_compare, backend, operator, case, dtype)
    if isinstance(backend, CudaBackend):
        for make in (sors, sketch):
            yield f"{make.__name__}, in parts", partial(backend.run, _compare_parts, backend, make)
        for n in (768, 769):
            yield (
                f"rotation to float16, n = {n}",
                partial(backend.run, _compare_rounded, backend, n),
            )
        yield "a CUDA graph", partial(backend.run, _compare_replay, backend)


def _points(count: int, n: int, dtype: str) -> NDArray[Any]:
    real, imaginary = 20 * np.random.default_rng(0).standard_normal((2, count, n))
    by_kind = {"c": real + 1j * imaginary, "u": abs(real)}
    return by_kind.get(np.dtype(dtype).kind, real).astype(dtype)


def _apply(backend: Backend, operator: Operator, x: Array, wanted: "DType | None" = None) -> Array:
    """On a chosen back end, where `Operator.apply` would let the array choose."""
    dtype = result_dtype(x.dtype, operator.dtype.kind == "c", wanted)
    out = backend.run(backend.xp.empty, (x.shape[0], operator.shape[0]), dtype)
    backend.run(backend.for_arrays(partial(operator._map.plan, backend, adjoint=False)), x, out)
    return out


def _expected(operator: Operator, points: NDArray[Any]) -> NDArray[Any]:
    return _apply(cpu.named("numpy"), operator, points, FLOAT64)


def _compare(
    backend: Backend, operator: Operator, case: Case, dtype: str
) -> tuple[NDArray[Any], NDArray[Any]]:
    points = _points(case.points, operator.shape[1], dtype)
    stored = backend.run(backend.upload, points if case.order == "C" else points.T.copy())
    result = _apply(backend, operator, stored if case.order == "C" else stored.T)
    return on_host(result), _expected(operator, points)


def _compare_parts(
    backend: Backend, make: Callable[..., Operator]
) -> tuple[NDArray[Any], NDArray[Any]]:
    operator, points = make(1024, 60_000, seed=0), _points(3, 60_000, "float16")
    pieces = zip(np.split(points, [8, 30_000, 30_003], axis=1), "fefe", strict=True)
    result = operator.apply_parts([backend.upload(piece.astype(dtype)) for piece, dtype in pieces])
    return on_host(result), _expected(operator, points)


def _compare_rounded(backend: Backend, n: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """The kernel rounds by itself. Only what exceeds half a step of float16 counts as error."""
    operator, points = rotation(n, seed=0), _points(9, n, "float16")
    rounded = on_host(operator.apply(backend.upload(points), dtype="float16"))
    expected, half_step = _expected(operator, points), abs(np.spacing(rounded)).astype("f") / 2
    forgiven = np.clip(expected - rounded, -half_step, half_step)
    return (rounded + forgiven).astype(np.float32), expected


def _compare_replay(backend: Backend) -> tuple[NDArray[Any], NDArray[Any]]:
    """Captures as torch does: in the strictest mode, on another stream than the first call's."""
    cuda, operator, points = backend.xp.cuda, sors(1024, 100_000, seed=0), _points(4, 100_000, "f")
    x = backend.upload(points)
    out = operator.apply(x)
    out.fill(0)
    cuda.Device().synchronize()
    with cuda.Stream(non_blocking=True) as stream:
        stream.begin_capture(cuda.runtime.streamCaptureModeGlobal)
        try:
            operator.apply(x, out=out)
        finally:
            graph = stream.end_capture()
        graph.launch(stream)
        return out.get(), _expected(operator, points)


def _report_speed(name: str, backend: Backend) -> None:
    host = np.random.default_rng(0).random(TIMED_SHAPE, np.float32)
    x = backend.run(backend.upload, host)
    calls: dict[str, Callable[[], Array]] = {"read": partial(backend.run, read_all, backend, x)}
    for label, operator in timed_operators(TIMED_SHAPE[1]).items():
        calls[label] = partial(operator.apply, x)
    samples: dict[str, list[float]] = {label: [] for label in calls}
    for _ in range(1 + _TURNS):  # in turns, so that a drift reaches all alike
        for label, call in calls.items():
            stopping.check()
            samples[label].append(backend.seconds(call, _CALLS_PER_TURN))
    seconds = {label: statistics.median(times[1:]) for label, times in samples.items()}
    read = seconds.pop("read")
    print(
        f"{name}: a plain read of {' x '.join(map(str, TIMED_SHAPE))} float32 takes "
        f"{1000 * read:.3g} ms ({host.nbytes / read / 1e9:.3g} GB/s). As multiples of that:"
    )
    for label, taken in seconds.items():
        print(f"  {label:<20}{taken / read:6.2f}")
