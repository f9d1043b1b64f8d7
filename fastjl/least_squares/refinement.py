"""Conjugate gradients, restarted until the measured backward error is only rounding.

All here is in coordinates in which M's columns have length 1. The backward error of x is the least
change of M that makes x exact. With the gradient g and the residual r, Karlson and Waldén's
estimate of it is the length of (|x|^2 M^H M + |r|^2)^(-1/2) g.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.common.dtypes import Array
from fastjl.least_squares.factoring import squares
from fastjl.least_squares.problem import Problem
from fastjl.least_squares.triangle import Triangle
from fastjl.operators.inputs import on_host

Numbers: TypeAlias = NDArray[Any]  # on the host, one for each right-hand side

_MOST_RESTARTS = 6
_DAMPING_STEP = 4  # the estimate's factorisations are shared among residuals this far apart


def norms(X: Array) -> Numbers:
    return np.sqrt(on_host(squares(X)), dtype=float)


def _ratio(a: Numbers, b: Numbers) -> Numbers:
    return np.where(a == 0, 0, a / b)


class Preconditioner(ABC):
    lengths: Array  # of M's columns
    largest: float  # singular value
    smallest: float
    assumed: float  # the singular value that `errors` takes the rounding of x to lie along

    @abstractmethod
    def applied(self, gradient: Array) -> tuple[Array, Array]:
        """N^H g, and N N^H g, where M N is well conditioned."""

    @abstractmethod
    def errors(self, gradient: Array, sizes: Numbers, residuals: Numbers) -> Numbers:
        """The backward errors of solutions of those lengths, or more."""


class ByTriangle(Preconditioner):
    def __init__(self, triangle: Triangle) -> None:
        self._triangle, self._factoring = triangle, triangle.problem.factoring
        self.lengths, self.smallest = triangle.lengths, triangle.smallest
        self.largest = self.assumed = triangle.largest
        self._damped = cache(partial(triangle.problem.damped, triangle.R))
        self._adjoint = triangle.inverse.conj().T

    def applied(self, gradient: Array) -> tuple[Array, Array]:
        whitened = self._adjoint @ self._triangle.without_null(gradient)
        return whitened, self._triangle.without_null(self._triangle.inverse @ whitened)

    def errors(self, gradient: Array, sizes: Numbers, residuals: Numbers) -> Numbers:
        gradient = self._triangle.without_null(gradient)
        errors = np.minimum(
            _ratio(norms(self._adjoint @ gradient), sizes), _ratio(norms(gradient), residuals)
        )
        # Those bounds are tight unless the damping lies well among the singular values.
        dampings = _DAMPING_STEP ** np.round(np.log(residuals / sizes) / math.log(_DAMPING_STEP))
        is_loose = (_DAMPING_STEP * self.smallest < dampings) & (
            _DAMPING_STEP * dampings < self.largest
        )
        for damping in np.unique(dampings[is_loose]).tolist():
            whitened = self._factoring.solved(self._damped(damping), gradient, True)
            errors = np.where(dampings == damping, norms(whitened) / sizes, errors)
        return errors


class ByLengths(Preconditioner):
    def __init__(self, lengths: Array, smallest: float) -> None:
        self.lengths, self.largest = lengths, 1.0
        self.smallest = self.assumed = smallest

    def applied(self, gradient: Array) -> tuple[Array, Array]:
        return gradient, gradient

    def errors(self, gradient: Array, sizes: Numbers, residuals: Numbers) -> Numbers:
        return _ratio(norms(gradient), np.hypot(self.smallest * sizes, residuals))


class OutOfSteps(Exception):
    """The iteration does not converge, or another method would be faster."""


class Iteration:
    def __init__(self, problem: Problem, preconditioner: Preconditioner, most_steps: int) -> None:
        self.problem, self.by, self.most_steps, self.steps = problem, preconditioner, most_steps, 0
        self.eps = float(np.finfo(problem.precision).eps)

    def gradient(self, X: Array, has_targets: bool = True) -> tuple[Array, Array]:
        gradient, objective = self.problem.gradient(X / self.by.lengths, has_targets)
        return gradient / self.by.lengths, objective

    def descent(self, X: Array, gradient: Array) -> Iterator[tuple[Array, Array, Array]]:
        """After each step: the solution, its gradient by recurrence, and that whitened."""
        tiny, maximum = np.finfo(X.dtype).tiny, self.problem.xp.maximum
        whitened, direction = self.by.applied(gradient)
        before = squares(whitened)
        while True:
            self.steps += 1
            change = self.gradient(direction, False)[0]
            step = before / maximum((direction.conj() * change).real.sum(axis=0), tiny)
            X, gradient = X - step * direction, gradient - step * change
            whitened, steepest = self.by.applied(gradient)
            yield X, gradient, whitened
            now = squares(whitened)
            direction, before = steepest + now / maximum(before, tiny) * direction, now

    def check_progress(self, first: float, excess: float, steps: int) -> None:
        """An error that was `first` times its goal is `excess` times that after so many steps."""
        rate = math.log(first / excess) / steps if first > excess else 0
        is_slow = rate * (self.most_steps - self.steps) < math.log(excess)
        if (
            not excess < math.inf
            or (is_slow and 5 * steps >= self.most_steps)
            or self.steps >= self.most_steps
        ):
            raise OutOfSteps

    def _rounding(self, sizes: Numbers, residuals: Numbers, along: float) -> Numbers:
        """The backward error that comes from rounding x, and from rounding its gradient."""
        of_x = _ratio(self.by.largest * sizes, np.hypot(along * sizes, residuals))
        return self.eps * (of_x / 3 + math.sqrt(self.problem.d / self.problem.n))

    def refined(self, start: Array) -> Array:
        """It takes and returns solutions in the problem's own coordinates."""
        by, X, before = self.by, start * self.by.lengths, math.inf
        for restart in range(_MOST_RESTARTS):
            gradient, objective = self.gradient(X)
            sizes, residuals = norms(X), np.sqrt(on_host(objective), dtype=float)
            if restart:
                errors = by.errors(gradient, sizes, residuals)
                rounding = self._rounding(sizes, residuals, by.assumed)
                excess = (errors / rounding).max()
                is_stalled = restart > 1 and not excess < before / 2
                # Long sums can round worse than we assume. QR's would too.
                is_small = (errors <= 4 * np.maximum(self.eps * by.largest, 3 * rounding)).all()
                if excess <= 1 or (is_stalled and is_small):
                    return X / by.lengths
                if is_stalled:
                    break
                before = excess
            X = self._improved(X, gradient, residuals, restart == 0)
        raise OutOfSteps

    def _improved(self, X: Array, gradient: Array, residuals: Numbers, is_first: bool) -> Array:
        by, first = self.by, 0.0
        for steps, (better, remaining, whitened) in enumerate(self.descent(X, gradient)):
            sizes = norms(better)
            if is_first and isinstance(by, ByTriangle):
                # The first gradient's own rounding, magnified by the condition, allows no more.
                floor = self.eps * (sizes + residuals * by.largest / by.smallest / 25)
                excess = _ratio(norms(whitened), floor / 4).max()
            else:
                goal = self._rounding(sizes, residuals, by.largest) / 2
                excess = (by.errors(remaining, sizes, residuals) / goal).max()
            if excess <= 1:
                break
            self.check_progress(first := first or excess, excess, max(steps, 1))
        return better
