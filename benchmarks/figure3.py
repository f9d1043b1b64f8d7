"""Figure 3 of Iwen, Schmidt and Tavakoli: E = BC against plain SORS, as N grows.

Rows are drawn with replacement, B is Gaussian, and m1 = m, the least that their Lemma 1.1 allows.
A point is left out where N < m1**2, since eq. 4 then has no whole block.
"""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import fastjl
from benchmarks.peers import best_pipeline
from benchmarks.timing import Call, Clock, Effort, Record, side_by_side, wall_clock
from benchmarks.workloads import BASES, gaussian_rows

SET_SIZE = 100
PAPER_SETS = 100


def operators(basis: str, m: int, n: int) -> dict[str, Any]:
    options: dict[str, Any] = {"basis": basis, "replace": True}
    return {
        "SORS": fastjl.sors(m, n, seed=1, **options),
        "E = BC": fastjl.block_sors(m, n, m1=m, seed=2, **options),
    }


@dataclass(frozen=True)
class Machine:
    """Where the times are taken. The errors depend only on the matrices, and come from the CPU."""

    put: Callable[[NDArray[Any]], Any]
    peer: Callable[[Any, str, Any], Call]  # from an operator, its basis and the input
    clock: Clock


def _cpu_peer(A: Any, basis: str, X: NDArray[Any]) -> Call:
    library = "fht_cpu" if basis == "hadamard" else "scipy.fft"
    return partial(best_pipeline(A, basis, X, library)(), X)


CPU = Machine(np.asarray, _cpu_peer, wall_clock)


def measure(effort: Effort, machine: Machine = CPU) -> Iterator[Record]:
    for power in effort.choose(range(12, 23, 2), range(12, 17, 2), [8]):
        n = 2**power
        sizes = [m for m in effort.choose((64, 256, 1024), (64,), (16,)) if m * m <= n]
        grid = {(basis, m): operators(basis, m, n) for basis in BASES for m in sizes}
        elements = effort.choose(2**32, 2**22, 2**16)
        yield from _errors(grid, n, max(2, min(PAPER_SETS, elements // (SET_SIZE * n))))
        for basis in BASES:
            yield from _times(basis, {m: grid[basis, m] for m in sizes}, n, effort, machine)


def _largest_error(A: Any, X: NDArray[Any], norms: NDArray[Any]) -> float:
    return float(np.abs(np.linalg.norm(A.apply(X), axis=1) / norms - 1).max())


def _norms(X: NDArray[Any]) -> NDArray[Any]:
    return np.array([np.sqrt(np.square(row).sum()) for row in X])


def _errors(
    grid: dict[tuple[fastjl.Basis, int], dict[str, Any]], n: int, sets: int
) -> Iterator[Record]:
    """The mean over sets of the largest relative error in a norm."""
    first_block = {
        (basis, m, name): A.columns(0, m * m)
        for (basis, m), pair in grid.items()
        for name, A in pair.items()
    }
    found: dict[tuple[fastjl.Basis, int, str, str], list[float]] = {}
    for index in range(sets):
        X = gaussian_rows(SET_SIZE, n, seed=100 + index)
        norms = {width: _norms(X[:, :width]) for width in {n, *(m * m for _, m in grid)}}
        for (basis, m, name), part in first_block.items():
            for vectors, A in [("random", grid[basis, m][name]), ("one block", part)]:
                error = _largest_error(A, X[:, : A.shape[1]], norms[A.shape[1]])
                found.setdefault((basis, m, name, vectors), []).append(error)
    for (basis, m, name, vectors), errors in found.items():
        spread = float(np.std(errors, ddof=1) / np.sqrt(sets))
        point = {"basis": basis, "m": m, "n": n, "name": name, "vectors": vectors, "sets": sets}
        yield {**point, "error": float(np.mean(errors)), "standard_error": spread}


def _times(
    basis: str, pairs: dict[int, dict[str, Any]], n: int, effort: Effort, machine: Machine
) -> Iterator[Record]:
    X = machine.put(gaussian_rows(SET_SIZE, n))
    calls: dict[str, Call] = {}
    for m, pair in pairs.items():
        for name, A in pair.items():
            calls[f"{m}:fastjl {name}"] = partial(A.apply, X)
            # The transform dwarfs the gather, so plain SORS is timed once, at the least m.
            if name == "E = BC" or m == min(pairs):
                calls[f"{m}:library {name}"] = machine.peer(A, basis, X)
    for key, timing in side_by_side(calls, effort, machine.clock).items():
        size, name = key.split(":")
        yield {"basis": basis, "m": int(size), "n": n, "name": name, "seconds": asdict(timing)}
