"""The RIP that makes a matrix with random column signs an embedding, and the rows it takes."""

import math
from math import log
from typing import NamedTuple

from fastjl import checks
from fastjl.bounds.estimate import Estimate, check_counts, check_fractions, check_positive, estimate
from fastjl.bounds.manifold import Manifold


class Rip(NamedTuple):
    order: int
    level: float


def krahmer_ward_rip(n_points: int, eps: float, failure_prob: float) -> Rip:
    """Theorem 3.1, for the norms of `n_points` vectors. For distances, count the pairs."""
    check_counts(n_points=n_points)
    check_fractions(eps=eps, failure_prob=failure_prob)
    return Rip(math.ceil(40 * (log(4 / failure_prob) + log(n_points))), eps / 4)


def krahmer_ward_rows(
    construction: str, n_points: int, n: int, eps: float, failure_prob: float, *, c: float
) -> Estimate:
    """The table of section 4, for "fourier", "circulant", "deterministic" or "subgaussian"."""
    check_counts(n_points=n_points, n=n)
    check_fractions(eps=eps, failure_prob=failure_prob)
    check_positive(c=c)
    size, log_n = log(n_points) - log(failure_prob), log(n)
    fourier = size * log_n**4 / eps**2
    rows = {
        "fourier": fourier,
        "circulant": max((size * log_n) ** 1.5 / eps, fourier),
        "deterministic": (size * log_n / eps) ** 2,
        "subgaussian": size * log_n / eps**2,
    }
    chosen = rows[checks.choice("construction", construction, rows)]
    return estimate(c * chosen, "Krahmer and Ward, section 4")


def _check_yap(
    manifold: Manifold, n: int, delta: float, failure_prob: float, regularity: float
) -> None:
    checks.integer("d", manifold.d, 1, checks.integer("n", n))
    check_fractions(delta=delta, failure_prob=failure_prob)
    check_positive(regularity=regularity, reach=manifold.reach)


def yap_rip(
    manifold: Manifold, n: int, delta: float, failure_prob: float, *, regularity: float
) -> Rip:
    """Theorem III.1 of Yap, Wakin and Rozell (2013). `regularity` is the geodesic regularity R."""
    _check_yap(manifold, n, delta, failure_prob, regularity)
    d = manifold.d
    curvature = log(3528 * regularity * math.sqrt((d / 2 + 1) / math.pi) / manifold.reach)
    centres = 2 * d * (curvature + 2 * (log(n + 1) - log(delta)))
    tangents = (2 * d + 1) * math.log1p(21 * (n + 1) / delta)
    volume = log(8 / failure_prob) + 2 * manifold.log_volume
    return Rip(max(1, math.ceil(40 * (centres + tangents + volume))), delta / 42)


def yap_rows(
    construction: str,
    manifold: Manifold,
    n: int,
    delta: float,
    failure_prob: float,
    *,
    regularity: float,
    c: float,
) -> Estimate:
    """Corollaries III.1 to III.6.

    In their order, `construction` is "subgaussian", "fourier", "circulant", "convolution",
    "block_diagonal" or "deterministic".
    """
    _check_yap(manifold, n, delta, failure_prob, regularity)
    check_positive(c=c)
    log_n, confidence = log(n), -log(failure_prob)
    size = manifold.d * (log(regularity / manifold.reach / delta) + log_n)
    size += manifold.log_volume + confidence
    factors = {
        "subgaussian": log_n - log(manifold.d),
        "fourier": log_n**4 * confidence,
        "circulant": log_n**4,
        "convolution": log_n**4 * confidence,
        "block_diagonal": log_n**6,
        "deterministic": size * log_n**2,
    }
    factor = factors[checks.choice("construction", construction, factors)]
    source = f"Yap, Wakin and Rozell, Corollary III.{list(factors).index(construction) + 1}"
    return estimate(c * size * factor / delta**2, source)
