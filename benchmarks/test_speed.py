"""The speed targets under pytest-benchmark: `make bench-suite`. No time is asserted."""

from dataclasses import asdict
from typing import Any

import pytest

from benchmarks.comparison import first_use
from benchmarks.targets import CASES, Case
from benchmarks.timing import FULL, side_by_side
from benchmarks.workloads import W3
from fastjl import sors


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_case(case: Case, benchmark: Any) -> None:
    """Times the first contender, and records the others' ratios to it from turns side by side."""
    calls = case.calls(1)
    timings = side_by_side(calls, FULL)
    first = next(iter(calls))
    ratios = {name: round(t.median / timings[first].median, 3) for name, t in timings.items()}
    benchmark.extra_info.update(ratios=ratios, seconds={n: asdict(t) for n, t in timings.items()})
    print(f"\n{case.name}: time over that of {first!r}: {ratios}")
    assert benchmark(calls[first]) is not None


def test_extra_memory_on_w3(benchmark: Any) -> None:
    x = W3.data()
    embed, details = first_use(lambda: sors(W3.m, W3.n, seed=0).apply, x)
    benchmark.extra_info.update(details)
    print(f"\nextra memory on W3: {details['peak_bytes'] / x.nbytes:.2%} of the input")
    assert benchmark(embed, x).shape == (W3.vectors, W3.m)
    assert details["peak_bytes"] < 0.05 * x.nbytes
