"""Against the formulas written out directly, without logarithms, and against simulation."""

from math import ceil, e, exp, log, pi, sqrt

import numpy as np
import pytest
from pytest import approx
from scipy.stats import chi2

import fastjl
from fastjl import bounds
from fastjl.bounds import Manifold

SPHERE = Manifold(2, 4 * pi, 1)
HEMISPHERE = Manifold(2, 2 * pi, 1, boundary_volume=2 * pi, boundary_reach=0.5)
BALL = Manifold(4, pi**2 / 2, boundary_volume=2 * pi**2, boundary_reach=1)
LOG_BETA = log(6724**2 + 9 * 6724)


def test_min_dim():
    assert fastjl.min_dim(1000, 0.2, 0.01) == fastjl.min_dim(1000, 0.2) == 1700
    assert fastjl.min_dim(1, 0.1) == 1
    for points, eps, p in [(2, 0.9, 0.5), (50, 0.5, 0.1), (10**9, 0.1, 1e-9)]:
        m = np.arange(1, 40000)
        failure = (
            points * (points - 1) / 2 * (chi2.sf(m * (1 + eps), m) + chi2.cdf(m * (1 - eps), m))
        )
        assert fastjl.min_dim(points, eps, p) == m[np.argmax(failure <= p)]


def test_min_dim_is_the_least_for_every_small_m():
    for m in range(1, 40):
        tails = chi2.sf(m * 1.9, m) + chi2.cdf(m * 0.1, m)
        assert fastjl.min_dim(2, 0.9, tails * (1 + 1e-9)) == m


def test_the_ends_of_each_range():
    assert bounds.concentration_failure(1, 0.5, log=True) == 0
    assert bounds.subspace_failure(2, 1, 0.5) == 1
    assert Manifold.sphere(0).log_volume == approx(log(2))
    assert Manifold(0, 1).gaussian_width == 0
    assert bounds.subgaussian_finite_rows(1, 0.5, 0.5, c=1e-9).rows == 1


def test_the_notes():
    assert bounds.concentration_failure(400, 0.5) == approx(2 * exp(-12.5))
    assert bounds.concentration_failure(400, 0.5) > chi2.sf(600, 400) + chi2.cdf(200, 400)
    assert bounds.concentration_failure(1, 0.5) == 1
    assert bounds.concentration_failure(10**8, 0.5, log=True) == approx(log(2) - 10**8 / 32)
    assert bounds.jl_dim(100, 0.5) == ceil(64 * log(200))
    assert 0.48 < bounds.jl_failure(bounds.jl_dim(100, 0.5), 100, 0.5) <= 0.5
    one_support = 2 * 24**3 * exp(-3000 * (0.25**2 - 0.25**3) / 4)
    assert bounds.subspace_failure(3000, 3, 0.5) == approx(one_support, rel=1e-9, abs=0)
    assert bounds.rip_failure(3000, 300, 3, 0.5) == approx(
        (100 * e) ** 3 * one_support, rel=1e-9, abs=0
    )
    assert bounds.recovery_constants(0) == (2, 4)
    assert bounds.recovery_constants(0.2) == approx((4.19, 8.47), abs=0.01)


def test_the_unit_sphere():
    for sphere in (SPHERE, Manifold.sphere(2)):
        assert exp(sphere.log_alpha) == approx(4 * 41**2)
        assert sphere.log_beta == approx(17.628, abs=5e-4)
        assert sphere.gaussian_width == approx(57.27, abs=5e-3)
        assert sphere.log_secant_covering_number(0.5) == approx(LOG_BETA + 8 * log(2))
        assert exp(sphere.log_covering_number(0.5)) == approx(4 / (1 - 0.25 / 24) / 0.25**2)


def test_a_boundary():
    assert exp(HEMISPHERE.log_alpha) == approx(2 * 82**2 + pi * 162)
    assert exp(HEMISPHERE.log_covering_number(0.5)) == approx(2 / (1 - 0.25 / 24) * 16 + pi * 8)
    cap = Manifold(3, 5, 2, boundary_volume=17, boundary_reach=1)
    expected = 5 / (4 * pi / 3 * (1 - 1 / 96) ** 2 / 8) + 17 / (pi * (1 - 1 / 96) / 16)
    assert exp(cap.log_covering_number(1)) == approx(expected)


def test_points_curves_and_flats():
    points, arc, flat = Manifold(0, 10), Manifold(1, 3, 2, boundary_volume=2), BALL
    assert exp(points.log_covering_number(9)) == approx(10)
    assert exp(points.log_secant_covering_number(0.1)) == approx(100)
    assert points.gaussian_width == approx(sqrt(2 * log(100)))
    assert (exp(arc.log_alpha), exp(arc.log_beta)) == approx((32, 32**2 + 64))
    assert exp(arc.log_covering_number(0.1)) == approx(32)
    assert exp(flat.log_secant_covering_number(0.5)) == approx(5**4)
    assert (flat.gaussian_width, flat.log_beta) == (2, approx(log(3**4)))


def test_a_thousand_dimensions():
    # The d-sphere's volume over the d-ball's tends to sqrt(2 pi d).
    sphere = Manifold.sphere(1000)
    assert sphere.log_alpha == approx(log(2000 * pi) / 2 + 1000 * log(41), abs=1e-3)
    assert sphere.log_beta == approx(2 * sphere.log_alpha)
    assert bounds.yap_rip(sphere, 10**9, 0.5, 0.1, regularity=1).order > 10**6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fastjl.min_dim(10, 1.0), "eps must lie in"),
        (lambda: fastjl.min_dim(10, 0.1, 0), "failure_prob must lie in"),
        (lambda: fastjl.min_dim(0, 0.1), "n_points must be at least 1"),
        (lambda: bounds.recovery_constants(0.42), "delta must lie in"),
        (lambda: bounds.subgaussian_manifold_rows(SPHERE, 0.1, 0.1), "argument: 'c'"),
        (lambda: SPHERE.log_covering_number(5), "eps must lie in"),
        (lambda: BALL.log_alpha, "finite reach"),
        (lambda: Manifold(2, 1, 1, boundary_volume=1), "boundary_reach"),
        (lambda: fastjl.min_dim(10, 0.1, 1), "failure_prob must lie in"),
        (lambda: fastjl.min_dim(10**50 + 1, 0.1), "n_points must be at most"),
        (lambda: bounds.subspace_failure(5, 5, 0.5), "s must be at most 4"),
        (lambda: SPHERE.log_secant_covering_number(1), "eps must lie in"),
        (lambda: Manifold(2, 99, 1, boundary_reach=1), "expected a boundary_volume"),
        (lambda: Manifold(0, 0.5), "at least 1 for d = 0"),
        (lambda: Manifold(2), "volume must be positive"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_min_dim_takes_a_whole_number_written_as_a_float():
    assert (
        fastjl.min_dim(1e6, 0.1)
        == fastjl.min_dim(np.float32(1e6), 0.1)
        == fastjl.min_dim(10**6, 0.1)
    )
    for wrong in (2.5, np.inf, np.nan):
        with pytest.raises(TypeError, match="n_points must be an integer"):
            fastjl.min_dim(wrong, 0.1)
