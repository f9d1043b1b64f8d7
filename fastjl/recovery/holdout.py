"""Estimates a recovery's error from measurements that the solver did not see.

The error lies where the used rows are blind: in their null space. How strongly the other rows
respond there depends on the operator. Orthogonal rows respond more than independent ones, and
repeated rows not at all. So it is measured, on random vectors of that null space.

Some operators, such as CountSketch, hide part of that space from the held-out rows too. The error
there is taken to follow the size of the signal, and the random vectors are weighted to match.
"""

import math
from dataclasses import dataclass

from fastjl.backends.common.dtypes import Array
from fastjl.recovery.measuring import Measuring, norm
from fastjl.streams import Stream

_RESPONSES, _MOST_PROBES = 1000, 64  # that many responses give the gain to about 2%
_MOST_STEPS, _TOLERANCE = 500, 1e-4
_NEGLIGIBLE = 1e-3  # of a length, beside rounding and that tolerance


@dataclass(frozen=True)
class Holdout:
    measuring: Measuring
    used: Array  # 1 for the solver's measurements and 0 for the rest
    seed: int

    def error_estimate(self, x: Array, y: Array) -> float:
        misfit = y * (1 - self.used) - self._held_out(x)
        whole, its_response, blind, response = self._probe_lengths(1.0)
        if blind < _NEGLIGIBLE * whole:  # the used rows see everything, so only noise is left
            return norm(misfit) * whole / its_response if its_response else math.inf
        if response / blind <= _NEGLIGIBLE * its_response / whole:
            return math.inf  # the held-out rows only repeat the used ones

        hidden = self._hidden_entries()
        if hidden.any():
            whole, _, blind, response = self._probe_lengths(self._weights(hidden, x, misfit))
            if not response:  # none of the signal met a held-out row
                return math.inf if blind > _NEGLIGIBLE * whole else norm(misfit)
        return norm(misfit) * blind / response

    def _held_out(self, v: Array) -> Array:
        return self.measuring.forward(v) * (1 - self.used)

    def _probe(self, index: int) -> Array:
        return self.measuring.random_signal(Stream(self.seed, "probes", index))

    def _probe_lengths(self, weights: "Array | float") -> list[float]:
        """Of random vectors and their held-out measurements, and the same in the null space."""
        count = min(_MOST_PROBES, math.ceil(_RESPONSES / float((1 - self.used).sum())))
        lengths = []
        for index in range(count):
            probe = self._probe(index) * weights
            vectors = probe, self._null_part(probe)
            lengths.append([norm(each) for v in vectors for each in (v, self._held_out(v))])
        return [math.hypot(*column) for column in zip(*lengths, strict=True)]

    def _hidden_entries(self) -> Array:
        """True where an error in the null space cannot reach a held-out measurement."""
        return self._null_part(self.measuring.adjoint(self._held_out(self._probe(0)))) == 0

    def _weights(self, hidden: Array, x: Array, misfit: Array) -> Array:
        """The size of each hidden entry of the signal, and the typical size of the others."""
        missed = self.measuring.adjoint(misfit)
        if change := norm(self._held_out(missed)):
            x = x + missed * (norm(missed) / change) ** 2  # the step that fits them best
        typical = norm(x * ~hidden) / math.sqrt(float((~hidden).sum()))
        return abs(x) * hidden + typical * ~hidden

    def _null_part(self, v: Array) -> Array:
        """Conjugate gradients on |used * A v|, which move v only within the used rows' span."""
        measuring, used = self.measuring, self.used
        residual = measuring.forward(v) * used
        target = _TOLERANCE * norm(residual)
        direction = gradient = measuring.adjoint(residual)
        slope = norm(gradient)
        for _ in range(_MOST_STEPS):
            if norm(residual) <= target or not slope:
                break
            change = measuring.forward(direction) * used
            step = (slope / norm(change)) ** 2
            v, residual = v - step * direction, residual - step * change
            gradient, earlier = measuring.adjoint(residual), slope
            slope = norm(gradient)
            direction = gradient + (slope / earlier) ** 2 * direction
        return v
