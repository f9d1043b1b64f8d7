"""Stage 2: each job through CuPy and torch, in turns with a device copy and with its peers."""

import importlib
import importlib.util
import math
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.gpu import arrays, cupy_peers
from benchmarks.gpu.arrays import Array, on_host
from benchmarks.gpu.cases import Case, Run
from benchmarks.gpu.jobs import JOBS, Job
from benchmarks.gpu.results import COPY, OURS
from benchmarks.timing import BRIEF, SMOKE, Call, Effort, check_close, in_turns, side_by_side

_SAME_MATRIX = {"sors": "hadamard", "sors dct": "dct", "sors dft": "dft", "E = BC": "hadamard"}
_LONGEST_SAME_MATRIX = 2**24  # its signs pass through the host

Peer = Callable[[list[Array]], Array]
Inputs = list[list[Array]]  # the arrays of each turn


def inputs_for(job: Job, effort: Effort) -> Inputs:
    """The larger of input and result fills `uncached_bytes`, alone or over all turns."""
    itemsize = arrays.dtype_of(job.dtype).itemsize
    per_point = max(job.inputs * itemsize, job.outputs * (itemsize if job.keeps_its_type else 4))
    points = job.points or max(2, arrays.uncached_bytes(effort) // per_point)

    def new(shape: tuple[int, ...]) -> Array:
        if job.kind == "columns":
            return arrays.numbers((*shape, points), job.dtype).T
        return arrays.numbers((points, *shape), job.dtype)

    return [[*map(new, job.shapes)] for _ in range(arrays.turns_for(points * per_point, effort))]


def _ends(x: Array) -> NDArray[Any]:
    """The first point and the last, which are the ones that are checked."""
    return on_host(x[:: max(1, len(x) - 1)])


def _copy(moved: int, turns: int) -> Call:
    """It reads half of the bytes and writes the other half."""
    pairs = [[arrays.numbers([-(-moved // 8)]) for _ in "ab"] for _ in range(turns)]
    return in_turns([partial(a.data.copy_from_device_async, b.data, moved // 2) for a, b in pairs])


def _same_matrix_peers(job: Job, A: Any) -> dict[str, Callable[[], Peer]]:
    is_plain = job.kind == "rows" and job.dtype == "float32" and job.inputs.bit_count() == 1
    if not (is_plain and job.operator in _SAME_MATRIX and job.inputs <= _LONGEST_SAME_MATRIX):
        return {}
    found = cupy_peers.pipelines(arrays.cupy(), A, _SAME_MATRIX[job.operator])
    return {f"the same matrix, {name}": partial(_of_first, each) for name, each in found.items()}


def _of_first(embed: Callable[[Array], Array]) -> Peer:
    return lambda given: embed(given[0])


def _check_lengths(name: str, result: NDArray[Any], expected: NDArray[Any]) -> None:
    """For a peer with a matrix of its own. The limit is five standard deviations or more."""
    ratios = np.linalg.norm(result, axis=1) / np.linalg.norm(expected, axis=1)
    if not np.abs(ratios - 1).max() < max(5 / math.sqrt(result.shape[1]), 0.2):
        raise AssertionError(f"{name} is wrong: its results are {ratios} times as long as ours")


def _measure(job: Job, run: Run) -> None:
    job = job.sized(run.effort)
    A, inputs = job.build(), inputs_for(job, run.effort)
    same_matrix, result = _same_matrix_peers(job, A), job.call(A, inputs[0])()
    if run.is_warm_up:
        for build in same_matrix.values():
            _ends(build()(inputs[0]))
        return
    moved = result.nbytes + sum(x.nbytes for x in inputs[0])
    expected = job.as_rows(job.call(A, [*map(_ends, inputs[0])])())
    tolerance = 2**-8 if result.itemsize == 2 else None
    del result

    has_torch = importlib.util.find_spec("torch")
    tensors = [[*map(arrays.as_tensor, given)] for given in inputs] if has_torch else []
    calls, problems = {COPY: _copy(moved, len(inputs))}, {} if has_torch else {"torch": "missing"}
    for name, turns in zip(OURS, filter(None, (inputs, tensors)), strict=False):
        calls[name] = in_turns([job.call(A, given) for given in turns])
        check_close(name, _ends(job.as_rows(calls[name]())), expected, tolerance)

    peers: list[tuple[Any, Inputs, Callable[..., object]]] = [(same_matrix, inputs, check_close)]
    if has_torch:
        torch_peers = importlib.import_module("benchmarks.gpu.torch_peers")
        found = torch_peers.peers(job, most_stored_bytes=run.effort.choose(2**32, 2**28, 2**24))
        peers.append((found, tensors, _check_lengths))
    for builders, turns, check in peers:
        for name, build in builders.items():
            try:
                peer = build()
                check(name, _ends(peer(turns[0])), expected)
                calls[name] = in_turns([partial(peer, given) for given in turns])
            except Exception as error:  # a peer's trouble must not cost our own figures
                problems[name] = f"{type(error).__name__}: {error}".partition("\n")[0]

    timings = side_by_side(calls, run.effort.choose(BRIEF, SMOKE, SMOKE), arrays.event_clock())
    seconds = {name: asdict(timing) for name, timing in timings.items()}
    sizes = {"points": len(inputs[0][0]), "turns": len(inputs), "bytes": moved}
    run.record({**sizes, "seconds": seconds, "left_out": problems})


CASES: dict[str, Case] = {name: partial(_measure, job) for name, job in JOBS.items()}
