"""The row counts of Iwen, Schmidt and Tavakoli. Constants keep the paper's names.

K bounds the basis: sqrt(N) times its largest entry, so 1 for Hadamard and DFT, sqrt(2) for DCT.
"""

import bisect
import math
from dataclasses import replace
from math import log, sqrt

from fastjl import checks
from fastjl.bounds.estimate import Estimate, check_counts, check_fractions, check_positive, estimate
from fastjl.bounds.manifold import Manifold

_PAPER = "Iwen, Schmidt and Tavakoli, Theorem"


def subgaussian_manifold_rows(
    manifold: Manifold, eps: float, failure_prob: float, *, c: float
) -> Estimate:
    """Theorem 1: a sub-Gaussian matrix on a manifold."""
    check_fractions(eps=eps, failure_prob=failure_prob)
    check_positive(c=c)
    rows = c * (sqrt(manifold.log_beta) + sqrt(log(2 / failure_prob))) ** 2 / eps**2
    return estimate(rows, f"{_PAPER} 1")


def sors_manifold_rows(
    manifold: Manifold,
    n: int,
    eps: float,
    failure_prob: float,
    *,
    c0: float,
    c1: float,
    K: float = 1,
) -> Estimate:
    """Theorem 2: SORS on a manifold."""
    check_counts(n=n)
    check_fractions(eps=eps, failure_prob=failure_prob)
    check_positive(c0=c0, c1=c1, K=K, log_beta=manifold.log_beta)
    core = K**2 * manifold.log_beta * log(2 / failure_prob) / eps**2
    rows = c0 * core * log(c1 * core) ** 2 * (1 + log(2 / failure_prob) + log(n))
    return estimate(rows, f"{_PAPER} 2")


def _block_rows(
    theorem: int,
    size: float,
    n: int,
    eps: float,
    p: float,
    c1: float,
    c2: float,
    c3: float,
    c4: float,
) -> Estimate:
    """Theorems 3 and 15 differ only in how they measure the set's size."""
    check_counts(n=n)
    check_fractions(eps=eps, failure_prob=p)
    check_positive(c1=c1, c2=c2, c3=c3, c4=c4)
    spread = log(n) - log(eps) - log(p)
    name = "ln(beta)" if theorem == 3 else "width**2"
    hypotheses = {
        "n >= 50": n >= 50,
        "exp(-c1 n) < failure_prob < 1/3": -c1 * n < log(p) < log(1 / 3),
        f"{name} <= c2 eps**2 sqrt(n) / ln(c3 n / (eps failure_prob))**6": (
            size * (log(c3) + spread) ** 6 <= c2 * eps**2 * sqrt(n)
        ),
    }
    return estimate(c4 * size * spread * -log(p) / eps**2, f"{_PAPER} {theorem}", hypotheses)


def block_manifold_rows(
    manifold: Manifold,
    n: int,
    eps: float,
    failure_prob: float,
    *,
    c1: float,
    c2: float,
    c3: float,
    c4: float,
) -> Estimate:
    """Theorem 3: E = BC on a manifold."""
    return _block_rows(3, manifold.log_beta, n, eps, failure_prob, c1, c2, c3, c4)


def block_width_rows(
    width: float,
    n: int,
    eps: float,
    failure_prob: float,
    *,
    c1: float,
    c2: float,
    c3: float,
    c4: float,
) -> Estimate:
    """Theorem 15: E = BC on any set whose normalised vectors have this Gaussian width."""
    check_positive(width=width)
    return _block_rows(15, width**2, n, eps, failure_prob, c1, c2, c3, c4)


def block_finite_rows(
    n_points: int,
    n: int,
    eps: float,
    failure_prob: float,
    *,
    c0: float,
    c1: float,
    c2: float,
    c3: float,
    K: float = 1,
) -> Estimate:
    """Theorem 10: E = BC on the norms of `n_points` vectors. `inner_rows` is the least m1."""
    check_counts(n_points=n_points)
    checks.integer("n", n, high=2**124)
    check_fractions(eps=eps, failure_prob=failure_prob)
    check_positive(c0=c0, c1=c1, c2=c2, c3=c3, K=K)

    def suffices(m1: int) -> bool:
        events = log(n) + log(n_points) - 2 * log(m1) - log(failure_prob)
        inner = max(1.0, (log(c2) + events) * K**2 / eps)
        needed = (log(c1) + events) * log(inner) ** 2 * (1 + log(4 / failure_prob) + log(n))
        return m1 >= c0 * K**2 / eps**2 * needed

    candidates = range(1, math.isqrt(n) + 1)
    index = bisect.bisect_left(candidates, True, key=suffices)
    found = index < len(candidates)
    rows = c3 * (log(4 / failure_prob) + log(n_points)) / eps**2
    result = estimate(rows, f"{_PAPER} 10", {"a sufficient m1 <= sqrt(n)": found})
    return replace(result, inner_rows=candidates[index] if found else None)


def block_subspace_rows(
    d: int, n: int, eps: float, failure_prob: float, *, c: float, c_prime: float
) -> Estimate:
    """Theorem 11: E = BC on a d-dimensional subspace."""
    check_counts(d=d, n=n)
    check_fractions(eps=eps, failure_prob=failure_prob)
    check_positive(c=c, c_prime=c_prime)
    room = c * eps**2 * sqrt(n) / (log(n) - log(eps) - log(failure_prob)) ** 4 - 1
    hypotheses = {
        "n >= 50": n >= 50,
        "d <= c eps**2 sqrt(n) / ln(n / (eps failure_prob))**4 - 1": d <= room,
    }
    rows = c_prime * (-d * log(eps) - log(failure_prob)) / eps**2
    return estimate(rows, f"{_PAPER} 11", hypotheses)


def block_rip_rows(
    s: int,
    n: int,
    eps: float,
    failure_prob: float,
    *,
    c: float,
    c_prime: float,
    c_double_prime: float,
) -> Estimate:
    """Theorem 13: E = BC has the RIP of order s and level eps."""
    check_counts(s=s, n=n)
    check_fractions(eps=eps, failure_prob=failure_prob)
    check_positive(c=c, c_prime=c_prime, c_double_prime=c_double_prime)
    spread = log(c_prime) + log(n) - log(eps) - log(failure_prob)
    hypotheses = {
        "n >= 50": n >= 50,
        "eps < 1/3": eps < 1 / 3,
        "exp(-n) < failure_prob < 1/3": -n < log(failure_prob) < log(1 / 3),
        "s <= c eps**2 sqrt(n) / ln(c_prime n / (eps failure_prob))**5": (
            s * spread**5 <= c * eps**2 * sqrt(n)
        ),
    }
    rows = c_double_prime * (s * (log(n) - log(eps)) - log(failure_prob)) / eps**2
    return estimate(rows, f"{_PAPER} 13", hypotheses)
