"""Each row count against its formula with no parameter at 1, and hypotheses from both sides."""

import inspect
from math import ceil, e, exp, log, pi, sqrt

import numpy as np
import pytest
from pytest import approx

from fastjl import bounds
from fastjl.bounds import Manifold

D, V, TAU = 3, 9000.0, 0.7
BLOB = Manifold(D, V, TAU)
ALPHA = V / (4 * pi / 3) * (41 / TAU) ** 3
B = log(ALPHA**2 + 27 * ALPHA)
N, EPS, P, K, S, W, R = 10**6, 0.15, 0.02, 1.3, 37, 4.5, 2.6
C, C1, C2, C3 = 310.0, 5.5, 7.25, 2.75  # a large C leaves rounding up nothing to hide
SET = {"eps": EPS, "failure_prob": P}


def sors_rate(size):
    core = K**2 * size * log(2 / P) / EPS**2
    return C * core * log(C1 * core) ** 2 * log(2 * e * N / P)


def block_rate(size):
    return C * size * log(N / (EPS * P)) * log(1 / P) / EPS**2


BLOCK = {"n": N, "c1": C1, "c2": C2, "c3": C3, "c4": C}
SORS = {"n": N, "c0": C, "c1": C1, "K": K}
ROWS = {
    "subgaussian_manifold_rows": (
        "Theorem 1",
        {"manifold": BLOB, "c": C},
        C * (sqrt(B) + sqrt(log(2 / P))) ** 2 / EPS**2,
    ),
    "subgaussian_width_rows": (
        "Corollary 2.1",
        {"width": W, "c": C},
        C * (W + sqrt(log(2 / P))) ** 2 / EPS**2,
    ),
    "subgaussian_finite_rows": (
        "Corollary 2.2",
        {"n_points": S, "c": C},
        C * log(2 * S / P) / EPS**2,
    ),
    "sors_manifold_rows": ("Theorem 2", {"manifold": BLOB, **SORS}, sors_rate(B)),
    "sors_width_rows": ("Theorem 9", {"width": W, **SORS}, sors_rate(W**2)),
    "sors_finite_rows": (
        "Corollary 2.5",
        {"n_points": S, "c2": C2, **SORS},
        C
        * K**2
        / EPS**2
        * log(C1 * S / P)
        * (log(log(C2 * S / P) * K**2 / EPS) ** 2 * log(e * N) + log(2 * e / P)),
    ),
    "sors_rip_rows": (
        "Corollary 2.4",
        {"s": S, "n": N, "a0": C, "a1": C1, "K": K},
        C / EPS**2 * K**2 * S * (log(e * N) * log(C1 * S * K**2 / EPS) ** 2 + log(e / P)),
    ),
    "block_manifold_rows": ("Theorem 3", {"manifold": BLOB, **BLOCK}, block_rate(B)),
    "block_width_rows": ("Theorem 15", {"width": W, **BLOCK}, block_rate(W**2)),
    "block_finite_rows": (
        "Theorem 10",
        {"n_points": S, **SORS, "c0": 0.3, "c2": C2, "c3": C},
        C * log(4 * S / P) / EPS**2,
    ),
    "block_subspace_rows": (
        "Theorem 11",
        {"d": S, "n": N, "c": C1, "c_prime": C},
        C * (S * log(1 / EPS) + log(1 / P)) / EPS**2,
    ),
    "block_rip_rows": (
        "Theorem 13",
        {"s": S, "n": N, "c": C1, "c_prime": C2, "c_double_prime": C},
        C * (S * log(N / EPS) + log(1 / P)) / EPS**2,
    ),
}


def estimated(name, **changes):
    return getattr(bounds, name)(**{**SET, **ROWS[name][1], **changes})


@pytest.mark.parametrize("name", ROWS)
def test_iwens_formulas(name):
    source, arguments, rows = ROWS[name]
    result = estimated(name)
    assert result.rows == ceil(rows) and result.source.endswith(source)
    assert "not a guarantee" in str(result) and all(text in str(result) for text in result.unmet)
    if "K" in arguments:
        assert inspect.signature(getattr(bounds, name)).parameters["K"].default == 1
    for parameter in {*SET, *arguments} - {"manifold"}:
        with pytest.raises(ValueError, match=parameter):
            estimated(name, **{parameter: 1 if parameter in SET else 0})


def test_numpy_scalars_do_not_lower_the_precision():
    eps, width = np.float32(0.25), np.int8(100)
    expected = estimated("sors_width_rows", eps=0.25, width=100)
    assert estimated("sors_width_rows", eps=eps, width=width) == expected


SPREAD = log(N / (EPS * P))
ROOM = EPS**2 * sqrt(N)
# The hypothesis's start, and a parameter with its threshold and the side on which it holds.
THRESHOLDS = [
    *(
        case
        for name, size in [("block_manifold_rows", B), ("block_width_rows", W**2)]
        for case in [
            (name, "exp(", "c1", log(1 / P) / N, +1),
            (name, "exp(", "failure_prob", 1 / 3, -1),
            (
                name,
                "ln(beta) <=" if size == B else "width**2 <=",
                "c2",
                size * (SPREAD + log(C3)) ** 6 / ROOM,
                +1,
            ),
        ]
    ),
    ("block_subspace_rows", "d <=", "c", (S + 1) * SPREAD**4 / ROOM, +1),
    ("block_rip_rows", "s <=", "c", S * (SPREAD + log(C2)) ** 5 / ROOM, +1),
    ("block_rip_rows", "eps <", "eps", 1 / 3, -1),
    ("block_rip_rows", "exp(", "failure_prob", 1 / 3, -1),
    ("sors_rip_rows", "a0 >", "a0", 1, +1),
    ("sors_rip_rows", "a0 >", "a1", 1, +1),
]


def fails(name, hypothesis, **changes):
    return any(text.startswith(hypothesis) for text in estimated(name, **changes).unmet)


@pytest.mark.parametrize(("name", "hypothesis", "parameter", "threshold", "side"), THRESHOLDS)
def test_thresholds(name, hypothesis, parameter, threshold, side):
    assert not fails(name, hypothesis, **{parameter: threshold * (1 + side * 1e-9)})
    assert fails(name, hypothesis, **{parameter: threshold * (1 - side * 1e-9)})


@pytest.mark.parametrize("kind", ["manifold", "width", "subspace", "rip"])
def test_the_least_length(kind):
    name = f"block_{kind}_rows"
    assert fails(name, "n >= 50", n=49) and not fails(name, "n >= 50", n=50)


def test_the_least_failure_probability_for_the_rip():
    assert fails("block_rip_rows", "exp(", n=60, failure_prob=exp(-60.001))
    assert not fails("block_rip_rows", "exp(", n=60, failure_prob=exp(-59.999))


def test_the_inner_rows_for_a_finite_set():
    def needed(m1, n):
        events = n * S / (m1**2 * P)
        inner = log(K**2 * log(C2 * events) / EPS) ** 2
        return K**2 / EPS**2 * log(C1 * events) * inner * log(4 * e * n / P)

    m1 = estimated("block_finite_rows", n=10**16).inner_rows
    assert 0.3 * needed(m1, 10**16) <= m1 < 0.3 * needed(m1 - 1, 10**16) + 1
    largest_c0 = 1000 / needed(1000, N)
    assert estimated("block_finite_rows", c0=largest_c0 * (1 - 1e-9)).inner_rows == 1000
    too_large = estimated("block_finite_rows", c0=largest_c0 * (1 + 1e-9))
    assert too_large.inner_rows is None and too_large.unmet
    assert estimated("block_finite_rows", c0=1e-12).inner_rows == 1


def test_a_negative_logarithm_is_named():
    with pytest.raises(ValueError, match="must exceed failure_prob / n_points"):
        estimated("sors_finite_rows", c2=0.999 * P / S)
    assert estimated("sors_finite_rows", c1=1.001 * P / S).rows > 1


@pytest.mark.parametrize(("n", "eps"), [(N, EPS), (2, 0.9)])  # each term of "circulant" leads once
def test_krahmer_and_wards_formulas(n, eps):
    size, L = log(S / P), log(n)
    for name, rows in {
        "fourier": size * L**4 / eps**2,
        "circulant": max(size * L**4 / eps**2, (size * L) ** 1.5 / eps),
        "deterministic": size**2 * L**2 / eps**2,
        "subgaussian": size * L / eps**2,
    }.items():
        assert bounds.krahmer_ward_rows(name, S, n, eps, P, c=C).rows == ceil(C * rows)
    assert bounds.krahmer_ward_rip(S, eps, P) == (ceil(40 * log(4 * S / P)), eps / 4)


@pytest.mark.parametrize("n", [5, N])
def test_yaps_formulas(n):
    inside = 3528 * R * sqrt(D / 2 + 1) * (n + 1) ** 2 / (sqrt(pi) * EPS**2 * TAU)
    order = 2 * D * log(inside) + (2 * D + 1) * log(1 + 21 * (n + 1) / EPS) + log(8 * V**2 / P)
    assert bounds.yap_rip(BLOB, n, EPS, P, regularity=R) == (ceil(40 * order), EPS / 42)
    size, L = D * log(R * n / (TAU * EPS)) + log(V / P), log(n)
    factors = {
        "subgaussian": log(n / D),
        "fourier": L**4 * log(1 / P),
        "circulant": L**4,
        "convolution": L**4 * log(1 / P),
        "block_diagonal": L**6,
        "deterministic": size * L**2,
    }
    for number, (name, factor) in enumerate(factors.items(), 1):
        result = bounds.yap_rows(name, BLOB, n, EPS, P, regularity=R, c=C)
        assert (result.rows, result.unmet) == (ceil(C * size * factor / EPS**2), ())
        assert result.source.endswith(f"III.{number}")


def test_yaps_bounds_flag_a_boundary():
    arc = Manifold(1, 3, 2, boundary_volume=2)
    (unmet,) = bounds.yap_rows("fourier", arc, N, EPS, P, regularity=R, c=C).unmet
    assert "without boundary" in unmet
    with pytest.warns(RuntimeWarning, match="without boundary") as caught:
        bounds.yap_rip(arc, N, EPS, P, regularity=R)
    assert caught[0].filename == __file__


def test_yaps_order_in_many_dimensions():
    """Here rounding up cannot hide a slip in a constant."""
    d, sphere = 500, Manifold.sphere(500)
    inside = 3528 * R * sqrt(d / 2 + 1) * (N + 1) ** 2 / (sqrt(pi) * EPS**2)
    order = 2 * d * log(inside) + (2 * d + 1) * log(1 + 21 * (N + 1) / EPS)
    order += log(8 / P) + 2 * sphere.log_volume
    assert bounds.yap_rip(sphere, N, EPS, P, regularity=R).order == ceil(40 * order)


SPHERE_AREA, RIM = 4 * pi * TAU**2, {"boundary_reach": 0.3, "reach": TAU}


@pytest.mark.parametrize(
    ("d", "possible", "impossible", "source"),
    [
        (2, {"volume": 4 * pi, "reach": 1}, {"volume": 4 * pi}, "Lemma 4.3"),
        (2, {"volume": 99, "reach": 1}, {"volume": 1e-5, "reach": 1}, "Proposition 4.2"),
        (2, *({"volume": f * SPHERE_AREA, "reach": TAU} for f in (1, 0.998)), "Proposition 4.2"),
        (1, *({"volume": f * 2 * pi * TAU, "reach": TAU} for f in (1, 0.998)), "Proposition 4.2"),
        (2, *({"volume": 9, "boundary_volume": f * 0.6 * pi, **RIM} for f in (1, 0.998)), "4.2"),
        (1, *({"volume": 3, "boundary_volume": ends} for ends in (2, 4)), "Lemma 4.3"),
        (1, *({"volume": 3, "reach": 2, "boundary_volume": ends} for ends in (4, 1)), "two ends"),
    ],
)
def test_impossible_geometry(d, possible, impossible, source):
    assert Manifold(d, **possible).unmet == ()
    with pytest.warns(RuntimeWarning, match=source) as caught:
        manifold = Manifold(d, **impossible)
    assert caught[0].filename == __file__
    (condition,) = manifold.unmet
    assert manifold.gaussian_width >= sqrt(d)
    results = [estimated(name, manifold=manifold) for name in ROWS if "manifold" in name]
    if manifold.reach < np.inf:
        results.append(bounds.yap_rows("fourier", manifold, N, EPS, P, regularity=R, c=C))
    assert all(condition in result.unmet and result.rows > 1 for result in results)


def test_measures_of_a_manifold_with_boundary():
    edge, reach, ball = 55.0, 0.4, 4 * pi / 3
    cap = Manifold(D, V, TAU, boundary_volume=edge, boundary_reach=reach)
    alpha = V / ball * (41 / reach) ** 3 + edge / pi * (81 / reach) ** 2
    beta = alpha**2 + 27 * alpha
    exactly = {"rel": 1e-13}
    assert (cap.log_alpha, cap.log_beta) == approx((log(alpha), log(beta)), **exactly)
    assert cap.gaussian_width == approx(8 * sqrt(2 * (log(beta) + 12)), **exactly)
    assert cap.log_secant_covering_number(0.3) == approx(log(beta / 0.3**12), **exactly)
    interior = V / (ball * 0.15**3 * (1 - 0.15**2 / (6 * TAU**2)) ** 2)
    collar = edge / (pi * 0.075**2 * (1 - 0.075**2 / (6 * reach**2)))
    assert cap.log_covering_number(0.3) == approx(log(interior + collar), **exactly)
    for manifold, largest in [
        (cap, sqrt(24) * TAU),
        (Manifold(D, V, 9, boundary_volume=edge, boundary_reach=reach), 2 * sqrt(24) * reach),
    ]:
        assert manifold.log_covering_number(0.999 * largest) > 0
        with pytest.raises(ValueError, match="eps must lie in"):
            manifold.log_covering_number(1.001 * largest)
