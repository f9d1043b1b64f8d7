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
LOG_BETA = log(6724**2 + 9 * 6724)
ONES = {"c1": 1, "c2": 1, "c3": 1}


def test_min_dim():
    assert fastjl.min_dim(1000, 0.2, 0.01) == fastjl.min_dim(1000, 0.2) == 1700
    assert fastjl.min_dim(1, 0.1) == 1
    for points, eps, p in [(2, 0.9, 0.5), (50, 0.5, 0.1), (10**9, 0.1, 1e-9)]:
        m = np.arange(1, 40000)
        failure = (
            points * (points - 1) / 2 * (chi2.sf(m * (1 + eps), m) + chi2.cdf(m * (1 - eps), m))
        )
        assert fastjl.min_dim(points, eps, p) == m[np.argmax(failure <= p)]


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
    cap = Manifold(3, 5, 2, boundary_volume=7, boundary_reach=1)
    expected = 5 / (4 * pi / 3 * (1 - 1 / 96) ** 2 / 8) + 7 / (pi * (1 - 1 / 96) / 16)
    assert exp(cap.log_covering_number(1)) == approx(expected)


def test_points_curves_and_flats():
    points, arc, flat = Manifold(0, 10), Manifold(1, 3, 2, boundary_volume=2), Manifold(4, 1.0)
    assert exp(points.log_covering_number(9)) == approx(10)
    assert exp(points.log_secant_covering_number(0.1)) == approx(100)
    assert points.gaussian_width == approx(sqrt(2 * log(100)))
    assert (exp(arc.log_alpha), exp(arc.log_beta)) == approx((32, 32**2 + 64))
    assert exp(arc.log_covering_number(0.1)) == approx(32)
    assert exp(flat.log_secant_covering_number(0.5)) == approx(5**4)
    assert flat.gaussian_width == 2


def test_a_thousand_dimensions():
    # The d-sphere's volume over the d-ball's tends to sqrt(2 pi d).
    sphere = Manifold.sphere(1000)
    assert sphere.log_alpha == approx(log(2000 * pi) / 2 + 1000 * log(41), abs=1e-3)
    assert sphere.log_beta == approx(2 * sphere.log_alpha)
    assert bounds.yap_rip(sphere, 10**9, 0.5, 0.1, regularity=1).order > 10**6


def test_iwen_row_counts():
    n, eps, p = 10**6, 0.25, 0.01
    core = 2 * LOG_BETA * log(2 / p) / eps**2
    for result, expected in [
        (
            bounds.subgaussian_manifold_rows(SPHERE, eps, p, c=3),
            3 * (sqrt(LOG_BETA) + sqrt(log(200))) ** 2 * 16,
        ),
        (
            bounds.sors_manifold_rows(SPHERE, n, eps, p, c0=3, c1=5, K=sqrt(2)),
            3 * core * log(5 * core) ** 2 * log(2 * e * n / p),
        ),
        (
            bounds.block_manifold_rows(SPHERE, n, eps, p, **ONES, c4=3),
            3 * LOG_BETA * log(n / eps / p) * log(100) * 16,
        ),
        (
            bounds.block_width_rows(7, n, eps, p, **ONES, c4=3),
            3 * 49 * log(n / eps / p) * log(100) * 16,
        ),
        (bounds.block_finite_rows(50, n, eps, p, c0=1, c1=1, c2=1, c3=3), 3 * log(200 / p) * 16),
        (
            bounds.block_subspace_rows(5, n, eps, p, c=1, c_prime=3),
            15 * 16 * log(1 / (eps * p**0.2)),
        ),
        (
            bounds.block_rip_rows(5, n, eps, p, c=1, c_prime=1, c_double_prime=3),
            15 * 16 * log(n / (eps * p**0.2)),
        ),
    ]:
        assert result.rows == ceil(expected)
        assert "not a guarantee" in str(result)


def test_hypotheses_are_reported():
    small, large = (bounds.block_width_rows(2, n, 0.5, 0.1, **ONES, c4=1) for n in (40, 10**30))
    assert ("n >= 50" in small.unmet, len(small.unmet), large.unmet) == (True, 2, ())
    small, large = (
        bounds.block_finite_rows(50, n, 0.5, 0.1, c0=1, **ONES) for n in (10**4, 10**12)
    )
    assert small.inner_rows is None and small.unmet

    def needed(m1):
        events = log(10**12 * 50 / m1**2 / 0.1)
        return 4 * events * log(2 * events) ** 2 * log(4 * e * 10**13)

    assert needed(large.inner_rows) <= large.inner_rows < needed(large.inner_rows - 1) + 1


def test_rip_orders_and_their_rows():
    assert bounds.krahmer_ward_rip(1000, 0.2, 0.01) == (ceil(40 * log(4e5)), 0.05)
    inside = 3528 * 2 * sqrt(2) * 101**2 / (sqrt(pi) * 0.25)
    order = 40 * (4 * log(inside) + 5 * log(1 + 42 * 101) + log(8 * (4 * pi) ** 2 / 0.1))
    assert bounds.yap_rip(SPHERE, 100, 0.5, 0.1, regularity=2) == (ceil(order), 0.5 / 42)
    size, L = log(1e5), log(100)
    for name, rows in {
        "fourier": 4 * size * L**4,
        "circulant": 4 * size * L**4,
        "deterministic": 4 * size**2 * L**2,
        "subgaussian": 4 * size * L,
    }.items():
        assert bounds.krahmer_ward_rows(name, 1000, 100, 0.5, 0.01, c=3).rows == ceil(3 * rows)
    size = 2 * log(400) + log(40 * pi)
    for name, factor in {
        "subgaussian": log(50),
        "fourier": L**4 * log(10),
        "circulant": L**4,
        "convolution": L**4 * log(10),
        "block_diagonal": L**6,
        "deterministic": size * L**2,
    }.items():
        assert bounds.yap_rows(name, SPHERE, 100, 0.5, 0.1, regularity=2, c=3).rows == ceil(
            12 * size * factor
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fastjl.min_dim(10, 1.0), "eps must lie in"),
        (lambda: fastjl.min_dim(10, 0.1, 0), "failure_prob must lie in"),
        (lambda: fastjl.min_dim(0, 0.1), "n_points must be at least 1"),
        (lambda: bounds.recovery_constants(0.42), "delta must lie in"),
        (lambda: bounds.subgaussian_manifold_rows(SPHERE, 0.1, 0.1), "argument: 'c'"),
        (lambda: SPHERE.log_covering_number(5), "eps must lie in"),
        (lambda: Manifold(2, 1.0).log_alpha, "finite reach"),
        (lambda: Manifold(2, 1, 1, boundary_volume=1), "boundary_reach"),
        (lambda: Manifold(2), "volume must be positive"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
