"""Picks the methods to try.

Costs count the operations of a dense matrix product that take as long. They were measured on a
CPU, and only their ratios matter.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from fastjl.backends.common.bits import power_from
from fastjl.backends.common.dtypes import FLOAT64
from fastjl.least_squares.methods import (
    SAMPLED_ROWS_PER_COLUMN,
    Solution,
    by_conjugate_gradients,
    by_exacter_sketch,
    by_normal_equations,
    by_qr,
    by_sketch,
)
from fastjl.least_squares.problem import Problem
from fastjl.least_squares.refinement import OutOfSteps

_MOST_FACTORED = 2**14
_LEAST_ITERATIVE_COST, _COST_OF_A_STEP = 6e7, 1e7  # of Python's part
_LEAST_USEFUL_STEPS = 15

Attempt: TypeAlias = Callable[[Problem], Solution | None]


def solve(problem: Problem) -> tuple[Any, Solution]:
    for name, attempt in _worth_trying(problem):
        with suppress(OutOfSteps):
            if solution := attempt(problem):
                return name, solution
    if _is_too_wide_to_factor(problem):
        problem.refuse_non_finite()
        raise np.linalg.LinAlgError(
            f"M is too badly conditioned to iterate on, and a sparse M of over {_MOST_FACTORED} "
            "columns is not factored. Drop empty and dependent columns, or raise ridge"
        )
    return "qr", by_qr(problem)


def _is_too_wide_to_factor(problem: Problem) -> bool:
    """The factors of a dense matrix are never larger than it is."""
    return problem.is_sparse and problem.d > _MOST_FACTORED


def _worth_trying(problem: Problem) -> Iterator[tuple[str, Attempt]]:
    """The methods that should beat QR, cheapest first."""
    n, d, k = problem.n, problem.d, problem.B.shape[1]
    if _is_too_wide_to_factor(problem):
        yield "cg", partial(by_conjugate_gradients, most_steps=d)
        return
    direct = n * d * (300 + 4 * d + 6 * k) * (1 if problem.precision == FLOAT64 else 2)
    if direct < _LEAST_ITERATIVE_COST:
        return
    apart = k if problem.has_kernel_for(problem.B) else 0
    if problem.is_sparse:
        entries = problem.M.nnz
        step = (80 * entries + 300 * n) * (apart or 3 * k)
        sketching, gram = 4000 * entries, entries * (300 + (30 + d / 20) * entries / n)
    else:
        step = n * (d + 20) * (20 * apart or (50 if k == 1 else 70 + 4 * k))
        sketching, gram = 70 * n * d, n * d * (20 + 1.1 * d)
    step += _COST_OF_A_STEP

    def sketched(m: int) -> float:
        steps = 4 + 1.4 * -math.log(np.finfo(problem.dtype).eps) / math.log(m / d)
        return sketching + (m + d) * d * (300 + 4 * d) + steps * step

    m = min((power_from(3 * d) << doubling for doubling in range(5)), key=sketched)
    m = min(m, max(power_from(3 * d), power_from(n // 8)))
    options: list[tuple[float, str, Attempt]] = []
    if problem.is_sparse or n >= 4 * SAMPLED_ROWS_PER_COLUMN * d:
        options.append((gram + d * d * (2000 + d) + 6 * step, "normal", by_normal_equations))
    if 2 * m <= n:
        options.append((sketched(m), "sketch", partial(by_sketch, m=m)))
        if problem.precision != FLOAT64:
            options.append((2 * sketched(m), "sketch", partial(by_exacter_sketch, m=m)))
    options.sort(key=lambda option: option[0])
    steps = int(min(options[0][0], direct) / step) if problem.is_sparse else 0
    if steps >= _LEAST_USEFUL_STEPS:
        yield "cg", partial(by_conjugate_gradients, most_steps=steps)
    for cost, name, attempt in options:
        if cost + _LEAST_ITERATIVE_COST < direct:
            yield name, attempt
