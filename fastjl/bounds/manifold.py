"""Covering numbers and Gaussian width of a manifold (Iwen, Schmidt and Tavakoli, section 4)."""

import math
from math import inf, log

import numpy as np

from fastjl import checks


def _log_ball_volume(d: int) -> float:
    """ln omega_d."""
    return d / 2 * log(math.pi) - math.lgamma(d / 2 + 1)


def _log_sum(a: float, b: float) -> float:
    return float(np.logaddexp(a, b))


def _logarithm_of(name: str, value: float | None, logarithm: float | None) -> float:
    if logarithm is None:
        value = checks.real(name, 0 if value is None else value, closed="[")
        return log(value) if value else -inf
    if value is not None:
        raise ValueError(f"got both {name} and log_{name}; expected one")
    return checks.real(f"log_{name}", logarithm, -inf, closed="[")


class Manifold:
    """A compact smooth d-dimensional manifold, with or without boundary, by its measures.

    A volume of dimension 0 counts points. `boundary_reach` is the least reach of a connected part
    of the boundary. Volumes beyond floating point can be given as natural logarithms.
    """

    def __init__(
        self,
        d: int,
        volume: float | None = None,
        reach: float = inf,
        *,
        boundary_volume: float | None = None,
        boundary_reach: float = inf,
        log_volume: float | None = None,
        log_boundary_volume: float | None = None,
    ) -> None:
        self.d = checks.integer("d", d, 0)
        self.reach = checks.real("reach", reach, closed="]")
        self.boundary_reach = checks.real("boundary_reach", boundary_reach, closed="]")
        self.log_volume = _logarithm_of("volume", volume, log_volume)
        self.log_boundary_volume = _logarithm_of(
            "boundary_volume", boundary_volume, log_boundary_volume
        )
        if self.log_volume == -inf or (d == 0 and self.log_volume < 0):
            raise ValueError(f"volume must be positive, and at least 1 for d = 0, got {volume}")
        has_boundary = self.log_boundary_volume > -inf
        if has_boundary and (d == 0 or (d >= 2 and self.boundary_reach == inf)):
            raise ValueError("a boundary needs d >= 1, and from d = 2 a finite boundary_reach")
        if not has_boundary and self.boundary_reach < inf:
            raise ValueError("got a boundary_reach; expected a boundary_volume with it")

    @classmethod
    def sphere(cls, d: int) -> "Manifold":
        """The unit sphere in d + 1 dimensions."""
        checks.integer("d", d, 0)
        return cls(d, reach=1, log_volume=log(d + 1) + _log_ball_volume(d + 1))

    @property
    def tau(self) -> float:
        return min(self.reach, self.boundary_reach)

    @property
    def log_alpha(self) -> float:
        """Theorem 19."""
        d = self.d
        if d == 0 or self.reach == inf:
            raise ValueError("alpha is defined only for d >= 1 and finite reach")
        if d == 1:
            return _log_sum(self.log_volume + log(20 / self.tau), self.log_boundary_volume)
        interior = self.log_volume - _log_ball_volume(d) + d * log(41 / self.tau)
        collar = self.log_boundary_volume - _log_ball_volume(d - 1) + (d - 1) * log(81 / self.tau)
        return _log_sum(interior, collar)

    @property
    def log_beta(self) -> float:
        """alpha**2 + 3**d alpha, with 2 for 3**d at d = 1 (eq. 2, Theorem 19).

        For d = 0 and infinite reach, it is the constant that plays the same part in
        Proposition 4.3: volume**2 and 3**d.
        """
        if self.d == 0:
            return 2 * self.log_volume
        if self.reach == inf:
            return self.d * log(3)
        tangents = log(2) if self.d == 1 else self.d * log(3)
        return self.log_alpha + _log_sum(self.log_alpha, tangents)

    def log_covering_number(self, eps: float) -> float:
        """Theorems 17 and 18: how many balls of radius eps cover the manifold, at most."""
        d = self.d
        largest = math.sqrt(24) * min(self.reach, 2 * self.boundary_reach) if d else inf
        eps = checks.real("eps", eps, 0, largest)
        if d == 0:
            return self.log_volume

        def balls(dimension: int, log_volume: float, reach: float, radius: float) -> float:
            if dimension == 0:
                return log_volume
            curvature = (dimension - 1) * math.log1p(-((radius / reach) ** 2) / 6)
            return log_volume - _log_ball_volume(dimension) - curvature - dimension * log(radius)

        interior = balls(d, self.log_volume, self.reach, eps / 2)
        return _log_sum(
            interior, balls(d - 1, self.log_boundary_volume, self.boundary_reach, eps / 4)
        )

    def log_secant_covering_number(self, eps: float) -> float:
        """Theorem 19 and Proposition 4.3: the same for the unit secants."""
        eps = checks.real("eps", eps, 0, 1)
        if self.d and self.reach == inf:
            return self.d * math.log1p(2 / eps)
        return self.log_beta - 4 * self.d * log(eps)

    @property
    def gaussian_width(self) -> float:
        """A bound for the unit secants: Theorem 20, whose proof also covers d = 1.

        For d = 0 they are a finite set, and with infinite reach they lie in d dimensions; the
        elementary bounds sqrt(2 ln count) and sqrt(d) then apply.
        """
        if self.d == 0:
            return math.sqrt(2 * self.log_beta)
        if self.reach == inf:
            return math.sqrt(self.d)
        return 8 * math.sqrt(2 * (self.log_beta + 4 * self.d))
