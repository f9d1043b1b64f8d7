"""Checks contenders' results, then times them in turns within one run."""

import itertools
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, TypeVar

import numpy as np

from benchmarks.machine import require_best_blas
from fastjl.backends import cpu

Call = Callable[[], Any]
Clock = Callable[[Call, int], float]
Record = dict[str, Any]
T = TypeVar("T")


@dataclass(frozen=True)
class Effort:
    name: str
    turns: int
    turn_seconds: float
    settle_seconds: float  # lets the last contender's OpenMP or BLAS threads stop spinning

    def choose(self, full: T, quick: T, smoke: T) -> T:
        return {"full": full, "quick": quick, "smoke": smoke}[self.name]


FULL = Effort("full", 5, 0.1, 0.15)
QUICK = Effort("quick", 1, 0.02, 0.02)
SHORT_TURNS = Effort("short turns", 500, 0.001, 0)  # no threads to settle, and drift dominates
BRIEF = Effort("brief", 3, 0.015, 0)  # on a GPU, where time is short and no thread spins
SMOKE = Effort("smoke", 1, 0, 0)


@dataclass(frozen=True)
class Timing:
    """Seconds per call: the median and the quartiles around it."""

    median: float
    low: float
    high: float
    samples: int


wall_clock: Clock = cpu.named("numpy").seconds


def in_turns(calls: Sequence[Call]) -> Call:
    """Makes the next of the calls each time, so that together their inputs outgrow a cache."""
    turns = itertools.cycle(calls)
    return lambda: next(turns)()


def side_by_side(
    calls: Mapping[T, Call], effort: Effort, clock: Clock = wall_clock, may_hurry: bool = True
) -> dict[T, Timing]:
    """Contenders take turns, so that a drift in the machine's speed reaches all alike."""
    if effort in (FULL, QUICK):  # whose times are reported. A peer may have just loaded its BLAS
        require_best_blas()
    samples: dict[T, list[float]] = {name: [] for name in calls}
    latest = dict.fromkeys(calls, 0.0)
    if may_hurry and effort is FULL and all(_is_short(call, clock) for call in calls.values()):
        effort = SHORT_TURNS
    for turn in range(effort.turns):
        for name, call in calls.items():
            if turn >= 3 and latest[name] > 1:  # three samples of a long call will do
                continue
            time.sleep(effort.settle_seconds)
            if latest[name] < effort.turn_seconds or turn == 0:
                latest[name] = clock(call, 1)  # a warm-up, not recorded
            repeats = max(1, int(min(effort.turn_seconds, 0.002) / max(latest[name], 1e-7)))
            deadline = time.perf_counter() + effort.turn_seconds
            samples[name].append(clock(call, repeats))
            while time.perf_counter() < deadline:
                samples[name].append(clock(call, repeats))
    return {name: _summary(values) for name, values in samples.items()}


def ratios(case: str, calls: Mapping[str, Call], effort: Effort) -> list[Record]:
    """Each contender's time over the first one's."""
    timings = side_by_side(calls, effort)
    first = next(iter(timings.values())).median
    return [
        {"case": case, "name": name, "ratio": timing.median / first, "seconds": asdict(timing)}
        for name, timing in timings.items()
    ]


def _is_short(call: Call, clock: Clock) -> bool:
    return clock(call, 1) < 0.01 and clock(call, 10) < 1e-4


def _summary(samples: list[float]) -> Timing:
    low, median, high = map(float, np.percentile(samples, [25, 50, 75]))
    return Timing(median, low, high, len(samples))


def fastest(calls: Mapping[T, Call], settle: float = 0, clock: Clock = wall_clock) -> T:
    if len(calls) == 1:
        return next(iter(calls))
    timings = side_by_side(calls, Effort("trial", 2, 0.005, settle), clock)
    return min(timings, key=lambda name: timings[name].low)


def select(records: list[Record], **wanted: Any) -> list[Record]:
    return [r for r in records if all(r.get(key) == value for key, value in wanted.items())]


def check_close(name: str, result: Any, expected: Any, tolerance: float | None = None) -> float:
    """Returns the relative error."""
    tolerance = tolerance or 100 * np.finfo(result.dtype).eps
    error = np.linalg.norm(result - expected) / np.linalg.norm(expected)
    if not error <= tolerance:
        raise AssertionError(f"{name} is wrong: relative error {error:.2e}, over {tolerance:.0e}")
    return float(error)
