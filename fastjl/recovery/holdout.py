"""Estimates a recovery's error from measurements that the solver did not see.

The error lies where the used rows are blind: in their null space. How strongly the other rows
respond there depends on the operator. Orthogonal rows respond more than independent ones, and
repeated rows not at all. So it is measured, on random vectors of that null space.
"""

import math

from fastjl.backends.dtypes import Array
from fastjl.recovery.measuring import Measuring, norm
from fastjl.streams import Stream

_RESPONSES, _MOST_PROBES = 1000, 64  # that many responses give the gain to about 2%
_MOST_STEPS, _TOLERANCE = 500, 1e-4
_NEGLIGIBLE = 1e-3  # of a length, beside rounding and that tolerance


def error_estimate(measuring: Measuring, used: Array, misfit: Array, seed: int) -> float:
    """`used` is 1 for the solver's measurements and 0 for the rest. `misfit` is A x - y."""
    held = 1 - used
    count = min(_MOST_PROBES, math.ceil(_RESPONSES / float(held.sum())))
    probes = (measuring.random_signal(Stream(seed, "probes", part)) for part in range(count))
    pairs = (_lengths(measuring, used, held, probe) for probe in probes)
    whole, its_response, blind, response = (
        math.hypot(*column) for column in zip(*pairs, strict=True)
    )
    if blind < _NEGLIGIBLE * whole:  # the used rows see everything, so only noise is left
        blind, response = whole, its_response
    if response / blind <= _NEGLIGIBLE * its_response / whole:
        return math.inf  # the held-out rows only repeat the used ones
    return norm(misfit * held) * blind / response


def _lengths(measuring: Measuring, used: Array, held: Array, probe: Array) -> list[float]:
    """Of the probe and its held-out measurements, and the same for its part in the null space."""
    vectors = probe, _null_part(measuring, used, probe)
    return [norm(each) for v in vectors for each in (v, measuring.forward(v) * held)]


def _null_part(measuring: Measuring, used: Array, v: Array) -> Array:
    """Conjugate gradients on |used * A v|, which move v only within the used rows' span."""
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
