"""Covering numbers and Gaussian width of a manifold (Iwen, Schmidt and Tavakoli, section 4)."""

import math
import warnings
from math import inf, log

import numpy as np

from fastjl import checks

_ROUNDING = 1e-3  # of a volume that was typed with a few digits


def _log_ball_volume(d: int) -> float:
    """ln omega_d."""
    return d / 2 * log(math.pi) - math.lgamma(d / 2 + 1)


def _log_sphere_volume(d: int) -> float:
    """Of the unit sphere of dimension d."""
    return log(d + 1) + _log_ball_volume(d + 1)


def _is_room_for_a_sphere(d: int, log_volume: float, reach: float) -> bool:
    """Proposition 4.2: without a boundary, none is smaller than the sphere of the same reach."""
    least = _log_sphere_volume(d) + d * log(reach)
    return log_volume >= least - _ROUNDING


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
    """A compact smooth manifold, with or without boundary, described by its measures.

    Parameters
    ----------
    d : int
        Its dimension.
    volume : float
        Its d-dimensional volume V. For d = 0, the number of points.
    reach : float
        How far from it every point still has one nearest point on it. A small reach means sharp
        bends or near approaches, and an infinite one a flat, convex set.
    boundary_volume : float, optional
        The volume V' of its boundary. For d = 1, the number of ends.
    boundary_reach : float
        The least reach of a connected part of the boundary.
    log_volume, log_boundary_volume : float, optional
        Natural logarithms, in place of volumes that a float cannot hold.

    Notes
    -----
    Measures that no manifold can have give a warning, and are listed in `unmet`.

    References
    ----------
    Iwen, Schmidt and Tavakoli, "On Fast Johnson-Lindenstrauss Embeddings of Compact
    Submanifolds of R^N with Boundary" (2021), section 4.

    Examples
    --------
    >>> from math import pi
    >>> from fastjl.bounds import Manifold
    >>> round(Manifold(2, volume=4 * pi, reach=1).gaussian_width, 2)
    57.27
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
        if self.has_boundary and (d == 0 or (d >= 2 and self.boundary_reach == inf)):
            raise ValueError("a boundary needs d >= 1, and from d = 2 a finite boundary_reach")
        if not self.has_boundary and self.boundary_reach < inf:
            raise ValueError("got a boundary_reach; expected a boundary_volume with it")
        if self.unmet:
            message = "no manifold has these measures, so its bounds mean nothing. It needs "
            warnings.warn(message + self.unmet[0], RuntimeWarning, stacklevel=2)

    @property
    def has_boundary(self) -> bool:
        """Whether a volume was given for its boundary."""
        return self.log_boundary_volume > -inf

    @property
    def unmet(self) -> tuple[str, ...]:
        """The conditions that every manifold meets, but these measures do not.

        References
        ----------
        Iwen, Schmidt and Tavakoli, "On Fast Johnson-Lindenstrauss Embeddings of Compact
        Submanifolds of R^N with Boundary" (2021), Lemma 4.3 and Proposition 4.2.
        """
        d, is_flat = self.d, self.reach == inf
        if d == 0:
            return ()
        if not self.has_boundary and is_flat:
            return ("a finite reach, or else a boundary, as every flat set has (Lemma 4.3)",)
        if not self.has_boundary:
            text = "at least the volume of the sphere whose radius is its reach (Proposition 4.2)"
            holds = _is_room_for_a_sphere(d, self.log_volume, self.reach)
        elif d == 1:
            text = "two ends, or more if it is not flat (Lemma 4.3)"
            beyond_two = self.log_boundary_volume - log(2)
            holds = -_ROUNDING < beyond_two < (_ROUNDING if is_flat else inf)
        else:
            text = "a boundary at least as large as the sphere of that reach (Proposition 4.2)"
            holds = _is_room_for_a_sphere(d - 1, self.log_boundary_volume, self.boundary_reach)
        return () if holds else (text,)

    @classmethod
    def sphere(cls, d: int) -> "Manifold":
        """Describe the unit sphere.

        Parameters
        ----------
        d : int
            Its dimension. It lies in d + 1 dimensions.

        Returns
        -------
        Manifold
            With reach 1 and no boundary.
        """
        d = checks.integer("d", d, 0)
        return cls(d, reach=1, log_volume=_log_sphere_volume(d))

    @property
    def tau(self) -> float:
        """The lesser of the reach and the boundary's reach."""
        return min(self.reach, self.boundary_reach)

    @property
    def log_alpha(self) -> float:
        """The logarithm of alpha, which grows with the number of balls that cover the manifold.

        Notes
        -----
        With w(d) the volume of the unit ball in d dimensions::

            alpha = V / w(d) * (41 / tau)**d + V' / w(d - 1) * (81 / tau)**(d - 1)

        For d = 1 it is 20 * V / tau + V'.

        References
        ----------
        Iwen, Schmidt and Tavakoli, "On Fast Johnson-Lindenstrauss Embeddings of Compact
        Submanifolds of R^N with Boundary" (2021), Theorem 19.
        """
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
        """The logarithm of beta, the measure of the manifold's size in the row counts.

        Notes
        -----
        beta = alpha**2 + 3**d * alpha, with 2 in place of 3**d for d = 1. For d = 0 it is V**2,
        and for infinite reach 3**d.

        References
        ----------
        Iwen, Schmidt and Tavakoli, "On Fast Johnson-Lindenstrauss Embeddings of Compact
        Submanifolds of R^N with Boundary" (2021), equation 2, Theorem 19 and Proposition 4.3.
        """
        if self.d == 0:
            return 2 * self.log_volume
        if self.reach == inf:
            return self.d * log(3)
        tangents = log(2) if self.d == 1 else self.d * log(3)
        log_alpha = max(0.0, self.log_alpha)  # less is possible only with `unmet` conditions
        return log_alpha + _log_sum(log_alpha, tangents)

    def log_covering_number(self, eps: float) -> float:
        """Bound how many balls of a given radius it takes to cover the manifold.

        Parameters
        ----------
        eps : float
            The radius, under sqrt(24) * min(reach, 2 * boundary_reach).

        Returns
        -------
        float
            The natural logarithm of the bound.

        Notes
        -----
        With w(d) the volume of the unit ball, the bound is N(d, V, reach, eps / 2) plus N(d -
        1, V', boundary_reach, eps / 4), where N(0, V, ...) = V and otherwise::

            N(d, V, t, r) = V / (w(d) * r**d * (1 - r**2 / (6 * t**2))**(d - 1))

        References
        ----------
        Iwen, Schmidt and Tavakoli, "On Fast Johnson-Lindenstrauss Embeddings of Compact
        Submanifolds of R^N with Boundary" (2021), Theorems 17 and 18.
        """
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
        """Bound how many balls it takes to cover the directions between the manifold's points.

        Parameters
        ----------
        eps : float
            The balls' radius, between 0 and 1.

        Returns
        -------
        float
            The natural logarithm of the bound.

        Notes
        -----
        The bound is beta / eps**(4 d), or (1 + 2 / eps)**d for infinite reach.

        References
        ----------
        Iwen, Schmidt and Tavakoli, "On Fast Johnson-Lindenstrauss Embeddings of Compact
        Submanifolds of R^N with Boundary" (2021), Theorem 19 and Proposition 4.3.
        """
        eps = checks.real("eps", eps, 0, 1)
        if self.d and self.reach == inf:
            return self.d * math.log1p(2 / eps)
        return self.log_beta - 4 * self.d * log(eps)

    @property
    def gaussian_width(self) -> float:
        """A bound on the Gaussian width of the directions between the manifold's points.

        Notes
        -----
        It is 8 * sqrt(2 * (ln(beta) + 4 d)). For d = 0 the directions are a finite set, and
        with infinite reach they lie in d dimensions, so the elementary sqrt(2 * ln(beta)) and
        sqrt(d) apply.

        References
        ----------
        Iwen, Schmidt and Tavakoli, "On Fast Johnson-Lindenstrauss Embeddings of Compact
        Submanifolds of R^N with Boundary" (2021), Theorem 20, whose proof also covers d = 1.
        """
        if self.d == 0:
            return math.sqrt(2 * self.log_beta)
        if self.reach == inf:
            return math.sqrt(self.d)
        return 8 * math.sqrt(2 * (self.log_beta + 4 * self.d))
