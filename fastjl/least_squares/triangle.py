"""A triangular factor of a problem: its condition, and the directions in which it is singular."""

import math
from functools import cached_property
from itertools import chain
from types import ModuleType

from fastjl.backends.common.dtypes import FLOAT32, FLOAT64, Array, precision_of
from fastjl.least_squares.factoring import squares
from fastjl.least_squares.problem import Problem

# Shares of the largest singular value. One below the first is zero but for the rounding of the
# input. One below the second may be no more than the rounding of a factorisation in that precision.
_NULL_SHARES = {FLOAT32: 3e-7, FLOAT64: 2e-15}
_DOUBTFUL_SHARES = {FLOAT32: 2.5e-5, FLOAT64: 1e-13}

_POWER_STEPS, _SPARE_VECTORS = 3, 8
_LEAST_PLAIN_LENGTH = 1e-12  # whose squares are far from underflowing


def _careful_lengths(xp: ModuleType, R: Array) -> Array:
    """With no square out of range. A column of zeros counts as the shortest of the others."""
    peaks = abs(R).max(axis=0)
    peaks[peaks == 0] = peaks[peaks > 0].min() if (peaks > 0).any() else 1
    return peaks * xp.maximum(squares(R / peaks), 1) ** 0.5


class Triangle:
    """R, with R^H R near M^H M + ridge. Its columns are divided by their `lengths`.

    `top` is R, and may have further columns: the right-hand sides, as the same factorisation
    leaves them.
    """

    def __init__(self, problem: Problem, top: Array) -> None:
        self.problem, xp, R = problem, problem.xp, top[:, : problem.d]
        lengths, self.is_finite = squares(R) ** 0.5, True
        if not all(_LEAST_PLAIN_LENGTH < length < math.inf for length in lengths.tolist()):
            lengths = _careful_lengths(xp, R)
            self.is_finite = bool(xp.isfinite(lengths).all())
        self.R, self.targets, self.lengths = R / lengths, top[:, problem.d :], lengths[:, None]
        self.inverse = problem.factoring.inverse(self.R)
        self.null: Array = None  # an orthonormal basis of what has been left out
        self.null_share = _NULL_SHARES[problem.precision]
        self.doubtful_share = max(self.null_share, _DOUBTFUL_SHARES[precision_of(problem.dtype)])

    @property
    def rank(self) -> int:
        return self.problem.d - (0 if self.null is None else self.null.shape[1])

    @cached_property
    def largest(self) -> float:
        """Singular value, as estimated."""
        return max(1.0, self._norm_of(self.R))

    @cached_property
    def smallest(self) -> float:
        return 1 / self._norm_of(self.inverse)

    def _norm_of(self, matrix: Array) -> float:
        vectors = self.problem.random(2, matrix.dtype)
        for factor in (matrix, matrix.conj().T) * _POWER_STEPS:
            vectors = factor @ (vectors / squares(vectors) ** 0.5)
        return float(squares(vectors).max() ** 0.5)

    def is_above(self, share: float) -> bool:
        """Whether all singular values exceed that share of the largest."""
        bound = float(squares(self.inverse).sum()) * len(self.R)  # on the condition's square
        return bound * share**2 < 1 or (bound < 1e30 and self.smallest > share * self.largest)

    def weak_directions(self, share: float) -> tuple[Array, Array]:
        """The singular vectors below that share, and their shares, by inverse iteration."""
        problem, limit = self.problem, share * self.largest
        linalg, solved = problem.xp.linalg, problem.factoring.solved
        damped = problem.damped(self.R, limit)
        # Each of them adds at least a half to this sum.
        count = 2 * float(squares(limit * problem.factoring.inverse(damped)).sum())
        vectors = problem.random(min(problem.d, int(count) + _SPARE_VECTORS), self.R.dtype)
        for _ in range(2):
            vectors = linalg.qr(solved(damped, limit * solved(damped, limit * vectors, True)))[0]
        _, values, right = linalg.svd(self.R @ vectors, full_matrices=False)
        weak = values < limit
        return (vectors @ right.conj().T)[:, weak], values[weak] / self.largest

    def measured(self, weak: Array) -> tuple[Array, Array]:
        """The same on M itself. Long sums can leave a null direction of R at 30 times eps."""
        problem = self.problem
        solved, linalg = problem.factoring.solved, problem.xp.linalg
        regular = problem.factoring.merged(self.R, weak.conj().T, False)
        gradient = problem.gradient(weak / self.lengths, False)[0] / self.lengths
        weak = linalg.qr(weak - solved(regular, solved(regular, gradient, True)))[0]
        X = weak / self.lengths
        images = chain((block @ X for _, block in problem.blocks()), [problem.ridge**0.5 * X])
        _, values, right = linalg.svd(sum(each.conj().T @ each for each in images))
        return weak @ right.conj().T, values**0.5 / self.largest

    def leave_out(self, null: Array) -> None:
        """Adds rows that ask for solutions with none of those directions."""
        xp, factoring, d = self.problem.xp, self.problem.factoring, self.problem.d
        if count := null.shape[1]:
            rows = xp.hstack([null.conj().T, xp.zeros((count, self.targets.shape[1]), null.dtype)])
            top = factoring.merged(xp.hstack([self.R, self.targets]), rows, False)
            self.R, self.targets, self.null = top[:, :d], top[:, d:], null
            self.inverse = factoring.inverse(self.R)
            vars(self).pop("smallest", None)

    def without_null(self, scaled: Array) -> Array:
        return scaled if self.null is None else scaled - self.null @ (self.null.conj().T @ scaled)

    def solution(self) -> Array:
        """For the targets."""
        return self.problem.factoring.solved(self.R, self.targets) / self.lengths

    def shortest(self, X: Array) -> Array:
        """Among the solutions that differ from X only in null directions."""
        if self.null is None:
            return X
        basis = self.problem.xp.linalg.qr(self.null * (self.lengths.min() / self.lengths))[0]
        return X - basis @ (basis.conj().T @ X)
