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
from benchmarks.timing import Clock, Effort, Record, in_turns, side_by_side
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

    inputs: Callable[[int], list[Any]]  # sets of vectors of a length, which take turns
    peer: Callable[[Any, str, Any], Callable[[Any], Any]]  # from an operator, its basis and a set
    clock: Clock


def lengths(effort: Effort) -> list[int]:
    return [2**power for power in effort.choose(range(12, 23, 2), range(12, 17, 2), range(8, 9))]


def sizes_for(n: int, effort: Effort) -> list[int]:
    return [m for m in effort.choose((64, 256, 1024), (64,), (16,)) if m * m <= n]


def measure(effort: Effort, machine: Machine) -> Iterator[Record]:
    for n in lengths(effort):
        sizes = sizes_for(n, effort)
        grid = {(basis, m): operators(basis, m, n) for basis in BASES for m in sizes}
        elements = effort.choose(2**32, 2**22, 2**16)
        yield from _errors(grid, n, max(2, min(PAPER_SETS, elements // (SET_SIZE * n))))
        for basis in BASES:
            yield from times(basis, n, sizes, effort, machine)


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


def times(
    basis: str, n: int, sizes: list[int], effort: Effort, machine: Machine
) -> Iterator[Record]:
    sets = machine.inputs(n)
    embedders: dict[str, Callable[[Any], Any]] = {}
    for m in sizes:
        for name, A in operators(basis, m, n).items():
            embedders[f"{m}:fastjl {name}"] = A.apply
            # The transform dwarfs the gather, so plain SORS is timed once, at the least m.
            if name == "E = BC" or m == min(sizes):
                embedders[f"{m}:library {name}"] = machine.peer(A, basis, sets[0])
    calls = {key: in_turns([partial(embed, X) for X in sets]) for key, embed in embedders.items()}
    for key, timing in side_by_side(calls, effort, machine.clock).items():
        size, name = key.split(":")
        yield {"basis": basis, "m": int(size), "n": n, "name": name, "seconds": asdict(timing)}
