"""The row counts of Iwen, Schmidt and Tavakoli. Constants keep the paper's names."""

import bisect
import math
from dataclasses import replace
from math import log, sqrt

from fastjl import checks
from fastjl.bounds.estimate import (
    Estimate,
    check_counts,
    check_fractions,
    check_positive,
    estimate,
    with_python_numbers,
)
from fastjl.bounds.iwen_sets import sors_rows, subgaussian_rows
from fastjl.bounds.manifold import Manifold

_PAPER = "Iwen, Schmidt and Tavakoli, Theorem"


@with_python_numbers
def subgaussian_manifold_rows(
    manifold: Manifold, eps: float, failure_prob: float, *, c: float
) -> Estimate:
    """Estimate the rows that a Gaussian or Rademacher matrix needs to embed a manifold.

    Parameters
    ----------
    manifold : Manifold
        The set whose distances are to be kept.
    eps : float
        The largest distortion of a squared length, between 0 and 1.
    failure_prob : float
        The chance p that a random matrix may fail, between 0 and 1.
    c : float
        The factor on the row count, which depends on the entries' distribution. The paper
        leaves its value open.

    Returns
    -------
    Estimate
        The rows, which are a rate of growth and not a guarantee.

    Notes
    -----
    With ln(beta) the manifold's `log_beta`::

        m = c * (sqrt(ln(beta)) + sqrt(ln(2 / p)))**2 / eps**2

    References
    ----------
    Iwen, Schmidt and Tavakoli, "On Fast Johnson-Lindenstrauss Embeddings of Compact
    Submanifolds of R^N with Boundary" (2021), Theorem 1.

    Examples
    --------
    >>> from fastjl import bounds
    >>> sphere = bounds.Manifold.sphere(2)
    >>> bounds.subgaussian_manifold_rows(sphere, eps=0.2, failure_prob=0.01, c=1).rows
    1057
    """
    rows = subgaussian_rows(sqrt(manifold.log_beta), eps, failure_prob, c)
    return estimate(rows, f"{_PAPER} 1", dict.fromkeys(manifold.unmet, False))


@with_python_numbers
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
    """Estimate the rows that `sors` needs to embed a manifold.

    Parameters
    ----------
    manifold : Manifold
        The set whose distances are to be kept.
    n : int
        The length of an input vector.
    eps : float
        The largest distortion of a squared length, between 0 and 1.
    failure_prob : float
        The chance p that a random matrix may fail, between 0 and 1.
    c0 : float
        The factor on the row count. The paper leaves its value open.
    c1 : float
        The factor inside the squared logarithm, left open too.
    K : float
        sqrt(n) times the basis's largest entry: 1 for Hadamard and DFT, sqrt(2) for DCT.

    Returns
    -------
    Estimate
        The rows, which are a rate of growth and not a guarantee.

    Notes
    -----
    With ln(beta) the manifold's `log_beta`::

        g = K**2 * ln(beta) * ln(2 / p) / eps**2
        m = c0 * g * ln(c1 * g)**2 * ln(2 * exp(1) * n / p)

    References
    ----------
    Iwen, Schmidt and Tavakoli, "On Fast Johnson-Lindenstrauss Embeddings of Compact
    Submanifolds of R^N with Boundary" (2021), Theorem 2.
    """
    check_positive(log_beta=manifold.log_beta)
    rows = sors_rows(manifold.log_beta, n, eps, failure_prob, c0, c1, K)
    return estimate(rows, f"{_PAPER} 2", dict.fromkeys(manifold.unmet, False))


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


@with_python_numbers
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
    """Estimate the rows that `block_sors` needs to embed a manifold.

    Parameters
    ----------
    manifold : Manifold
        The set whose distances are to be kept.
    n : int
        The length of an input vector.
    eps : float
        The largest distortion of a squared length, between 0 and 1.
    failure_prob : float
        The chance p that a random matrix may fail, between 0 and 1.
    c1 : float
        Sets the least failure probability covered, exp(-c1 n). The paper leaves all four
        constants open.
    c2 : float
        The factor on the largest size of set that is covered.
    c3 : float
        The factor inside the logarithm of that limit.
    c4 : float
        The factor on the row count.

    Returns
    -------
    Estimate
        The rows, which are not a guarantee, and the hypotheses that fail.

    Notes
    -----
    With `size` the manifold's `log_beta`::

        m = c4 * size * ln(n / (eps * p)) * ln(1 / p) / eps**2

    It needs n >= 50, exp(-c1 n) < p < 1/3, and::

        size <= c2 * eps**2 * sqrt(n) / ln(c3 * n / (eps * p))**6

    References
    ----------
    Iwen, Schmidt and Tavakoli, "On Fast Johnson-Lindenstrauss Embeddings of Compact
    Submanifolds of R^N with Boundary" (2021), Theorem 3.
    """
    result = _block_rows(3, manifold.log_beta, n, eps, failure_prob, c1, c2, c3, c4)
    return replace(result, unmet=manifold.unmet + result.unmet)


@with_python_numbers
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
    """Estimate the rows that `block_sors` needs to keep the lengths in any set.

    Parameters
    ----------
    width : float
        The Gaussian width of the set's vectors, scaled to length 1.
    n : int
        The length of an input vector.
    eps : float
        The largest distortion of a squared length, between 0 and 1.
    failure_prob : float
        The chance p that a random matrix may fail, between 0 and 1.
    c1 : float
        Sets the least failure probability covered, exp(-c1 n). The paper leaves all four
        constants open.
    c2 : float
        The factor on the largest size of set that is covered.
    c3 : float
        The factor inside the logarithm of that limit.
    c4 : float
        The factor on the row count.

    Returns
    -------
    Estimate
        The rows, which are not a guarantee, and the hypotheses that fail.

    Notes
    -----
    With size = width**2::

        m = c4 * size * ln(n / (eps * p)) * ln(1 / p) / eps**2

    It needs n >= 50, exp(-c1 n) < p < 1/3, and::

        size <= c2 * eps**2 * sqrt(n) / ln(c3 * n / (eps * p))**6

    References
    ----------
    Iwen, Schmidt and Tavakoli, "On Fast Johnson-Lindenstrauss Embeddings of Compact
    Submanifolds of R^N with Boundary" (2021), Theorem 15.
    """
    check_positive(width=width)
    return _block_rows(15, width**2, n, eps, failure_prob, c1, c2, c3, c4)


@with_python_numbers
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
    """Estimate the rows that each stage of `block_sors` needs to keep some vectors' lengths.

    Parameters
    ----------
    n_points : int
        The number of vectors. For distances, count the pairs.
    n : int
        The length of an input vector.
    eps : float
        The largest distortion of a squared length, between 0 and 1.
    failure_prob : float
        The chance p that a random matrix may fail, between 0 and 1.
    c0 : float
        The factor on m1. The paper leaves all four constants open.
    c1, c2 : float
        The factors inside the first and the second logarithm of m1.
    c3 : float
        The factor on m.
    K : float
        sqrt(n) times the basis's largest entry: 1 for Hadamard and DFT, sqrt(2) for DCT.

    Returns
    -------
    Estimate
        m as `rows`, and the least sufficient m1 up to sqrt(n) as `inner_rows`.

    Notes
    -----
    With r = n * n_points / (m1**2 * p)::

        m = c3 * ln(4 * n_points / p) / eps**2
        m1 >= c0 * K**2 / eps**2 * ln(c1 * r) * ln(K**2 * ln(c2 * r) / eps)**2
              * ln(4 * exp(1) * n / p)

    References
    ----------
    Iwen, Schmidt and Tavakoli, "On Fast Johnson-Lindenstrauss Embeddings of Compact
    Submanifolds of R^N with Boundary" (2021), Theorem 10.
    """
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


@with_python_numbers
def block_subspace_rows(
    d: int, n: int, eps: float, failure_prob: float, *, c: float, c_prime: float
) -> Estimate:
    """Estimate the rows that `block_sors` needs to keep all lengths in a subspace.

    Parameters
    ----------
    d : int
        The subspace's dimension.
    n : int
        The length of an input vector.
    eps : float
        The largest distortion of a squared length, between 0 and 1.
    failure_prob : float
        The chance p that a random matrix may fail, between 0 and 1.
    c : float
        The factor on the largest dimension that is covered. The paper leaves its value open.
    c_prime : float
        The factor on the row count, left open too.

    Returns
    -------
    Estimate
        The rows, which are not a guarantee, and the hypotheses that fail.

    Notes
    -----
    The rows are::

        m = c_prime * (d * ln(1 / eps) + ln(1 / p)) / eps**2

    It needs n >= 50 and::

        d <= c * eps**2 * sqrt(n) / ln(n / (eps * p))**4 - 1

    References
    ----------
    Iwen, Schmidt and Tavakoli, "On Fast Johnson-Lindenstrauss Embeddings of Compact
    Submanifolds of R^N with Boundary" (2021), Theorem 11.
    """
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


@with_python_numbers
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
    """Estimate the rows that `block_sors` needs to keep the lengths of all sparse vectors.

    Parameters
    ----------
    s : int
        The number of non-zeros.
    n : int
        The length of an input vector.
    eps : float
        The largest distortion of a squared length, between 0 and 1.
    failure_prob : float
        The chance p that a random matrix may fail, between 0 and 1.
    c : float
        The factor on the largest s that is covered. The paper leaves all three constants open.
    c_prime : float
        The factor inside the logarithm of that limit.
    c_double_prime : float
        The factor on the row count.

    Returns
    -------
    Estimate
        The rows, which are not a guarantee, and the hypotheses that fail.

    Notes
    -----
    For the restricted isometry property of order s and level eps::

        m = c_double_prime * (s * ln(n / eps) + ln(1 / p)) / eps**2

    It needs n >= 50, eps < 1/3, exp(-n) < p < 1/3, and::

        s <= c * eps**2 * sqrt(n) / ln(c_prime * n / (eps * p))**5

    References
    ----------
    Iwen, Schmidt and Tavakoli, "On Fast Johnson-Lindenstrauss Embeddings of Compact
    Submanifolds of R^N with Boundary" (2021), Theorem 13.
    """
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
