"""Bounds for Gaussian maps that have no unspecified constant.

All but `min_dim` are from Morgenshtern's lecture notes on compressed sensing. A failure
probability is capped at 1; `log=True` gives its natural logarithm, which cannot underflow.
"""

import math

from fastjl import checks
from fastjl.bounds.estimate import check_counts, check_fractions


def min_dim(n_points: int, eps: float, failure_prob: float = 0.01) -> int:
    """The least m at which a Gaussian map keeps all squared distances within 1 +- eps.

    That is, where the union bound over pairs on exact chi-square tails is at most `failure_prob`.
    """
    from scipy.special import chdtr, chdtrc

    n_points = checks.integer("n_points", n_points, 1, 10**50)
    eps = checks.real("eps", eps, 1e-6, 1, closed="[")
    failure_prob = checks.real("failure_prob", failure_prob, 1e-200, 1, closed="[")
    pairs = float(math.comb(n_points, 2))

    def suffices(m: int) -> bool:
        tails = chdtrc(float(m), m * (1 + eps)) + chdtr(float(m), m * (1 - eps))
        return bool(pairs * tails <= failure_prob)

    too_few, enough = 0, 1
    while not suffices(enough):
        too_few, enough = enough, 2 * enough
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if suffices(middle) else (middle, enough)
    return enough


def _log_tail(m: int, eps: float) -> float:
    return math.log(2) - m * (eps**2 - eps**3) / 4


def _probability(logarithm: float, log: bool) -> float:
    return min(0.0, logarithm) if log else math.exp(min(0.0, logarithm))


def concentration_failure(m: int, eps: float, *, log: bool = False) -> float:
    """Lemma 6: the chance that one vector's distortion reaches eps."""
    check_counts(m=m)
    check_fractions(eps=eps)
    return _probability(_log_tail(m, eps), log)


def jl_dim(n_points: int, eps: float) -> int:
    """Lemma 5: the m at which `jl_failure` is at most 1/2."""
    check_counts(n_points=n_points)
    check_fractions(eps=eps)
    return math.ceil(8 * (math.log(2) + math.log(n_points)) / (eps**2 - eps**3))


def jl_failure(m: int, n_points: int, eps: float, *, log: bool = False) -> float:
    """The proof of Lemma 5: the chance that some pair's distortion reaches eps."""
    check_counts(m=m, n_points=n_points)
    check_fractions(eps=eps)
    return _probability(2 * math.log(n_points) + _log_tail(m, eps), log)


def _log_subspace_failure(m: int, s: int, delta: float) -> float:
    check_counts(m=m)
    checks.integer("s", s, 1, m - 1)
    check_fractions(delta=delta)
    return s * math.log(12 / delta) + _log_tail(m, delta / 2)


def subspace_failure(m: int, s: int, delta: float, *, log: bool = False) -> float:
    """Lemma 7: the chance that some plain norm in an s-dimensional subspace leaves 1 +- delta."""
    return _probability(_log_subspace_failure(m, s, delta), log)


def rip_failure(m: int, n: int, s: int, delta: float, *, log: bool = False) -> float:
    """Theorem 8, eq. 20: the same over all s-sparse vectors of length n."""
    per_support = _log_subspace_failure(m, s, delta)
    checks.integer("n", n, s)
    return _probability(s * (1 + math.log(n) - math.log(s)) + per_support, log)


def recovery_constants(delta: float) -> tuple[float, float]:
    """Theorem 2's (C0, C1) for the RIP constant `delta` of order 2 s.

    The error of l1 recovery is at most C0 * |x - x_s|_1 / sqrt(s) + C1 * noise.
    """
    delta = checks.real("delta", delta, 0, math.sqrt(2) - 1, closed="[")
    alpha, rho = 2 * math.sqrt(1 + delta) / (1 - delta), math.sqrt(2) * delta / (1 - delta)
    return 2 * (1 + rho) / (1 - rho), 2 * alpha / (1 - rho)
