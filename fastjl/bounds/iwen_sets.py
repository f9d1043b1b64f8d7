"""Rows for sub-Gaussian and SORS matrices on sets, from section 2 of Iwen, Schmidt and Tavakoli."""

from math import log, sqrt

from fastjl.bounds.estimate import (
    Estimate,
    check_counts,
    check_fractions,
    check_positive,
    estimate,
    with_python_numbers,
)

_PAPER = "Iwen, Schmidt and Tavakoli,"


@with_python_numbers
def subgaussian_finite_rows(
    n_points: int, eps: float, failure_prob: float, *, c: float
) -> Estimate:
    """Estimate the rows that a Gaussian or Rademacher matrix needs to keep some vectors' lengths.

    Parameters
    ----------
    n_points : int
        The number of vectors whose lengths are to be kept. For distances, count the pairs.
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
    The rows are::

        m = c * ln(2 * n_points / p) / eps**2

    References
    ----------
    Iwen, Schmidt and Tavakoli, "On Fast Johnson-Lindenstrauss Embeddings of Compact
    Submanifolds of R^N with Boundary" (2021), Corollary 2.2.
    """
    check_counts(n_points=n_points)
    check_fractions(eps=eps, failure_prob=failure_prob)
    check_positive(c=c)
    rows = c * (log(n_points) + log(2 / failure_prob)) / eps**2
    return estimate(rows, f"{_PAPER} Corollary 2.2")


@with_python_numbers
def subgaussian_width_rows(width: float, eps: float, failure_prob: float, *, c: float) -> Estimate:
    """Estimate the rows that a Gaussian or Rademacher matrix needs to keep the lengths in any set.

    Parameters
    ----------
    width : float
        The Gaussian width of the set's vectors, scaled to length 1.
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
    The rows are::

        m = c * (width + sqrt(ln(2 / p)))**2 / eps**2

    References
    ----------
    Iwen, Schmidt and Tavakoli, "On Fast Johnson-Lindenstrauss Embeddings of Compact
    Submanifolds of R^N with Boundary" (2021), Corollary 2.1.
    """
    check_positive(width=width)
    rows = subgaussian_rows(width, eps, failure_prob, c)
    return estimate(rows, f"{_PAPER} Corollary 2.1")


@with_python_numbers
def sors_finite_rows(
    n_points: int,
    n: int,
    eps: float,
    failure_prob: float,
    *,
    c0: float,
    c1: float,
    c2: float,
    K: float = 1,
) -> Estimate:
    """Estimate the rows that `sors` needs to keep some vectors' lengths.

    Parameters
    ----------
    n_points : int
        The number of vectors whose lengths are to be kept. For distances, count the pairs.
    n : int
        The length of an input vector.
    eps : float
        The largest distortion of a squared length, between 0 and 1.
    failure_prob : float
        The chance p that a random matrix may fail, between 0 and 1.
    c0 : float
        The factor on the row count. The paper leaves all constants open.
    c1, c2 : float
        The factors on the number of vectors, outside and inside the squared logarithm.
    K : float
        sqrt(n) times the basis's largest entry: 1 for Hadamard and DFT, sqrt(2) for DCT.

    Returns
    -------
    Estimate
        The rows, which are a rate of growth and not a guarantee.

    Notes
    -----
    With r = n_points / p, and rows drawn with replacement::

        m = c0 * K**2 / eps**2 * ln(c1 * r)
            * (ln(K**2 * ln(c2 * r) / eps)**2 * ln(exp(1) * n) + ln(2 * exp(1) / p))

    References
    ----------
    Iwen, Schmidt and Tavakoli, "On Fast Johnson-Lindenstrauss Embeddings of Compact
    Submanifolds of R^N with Boundary" (2021), Corollary 2.5.
    """
    check_counts(n_points=n_points, n=n)
    check_fractions(eps=eps, failure_prob=failure_prob)
    check_positive(c0=c0, c1=c1, c2=c2, K=K)
    outer, inner = (log(c) + log(n_points) - log(failure_prob) for c in (c1, c2))
    if min(outer, inner) <= 0:
        raise ValueError(
            "c1 and c2 must exceed failure_prob / n_points, or a logarithm is negative"
        )
    spread = log(K**2 * inner / eps) ** 2 * (1 + log(n)) + 1 + log(2 / failure_prob)
    rows = c0 * K**2 / eps**2 * outer * spread
    return estimate(rows, f"{_PAPER} Corollary 2.5")


@with_python_numbers
def sors_width_rows(
    width: float, n: int, eps: float, failure_prob: float, *, c0: float, c1: float, K: float = 1
) -> Estimate:
    """Estimate the rows that `sors` needs to keep the lengths in any set.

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
    c0 : float
        The factor on the row count. The paper leaves all constants open.
    c1 : float
        The factor inside the squared logarithm.
    K : float
        sqrt(n) times the basis's largest entry: 1 for Hadamard and DFT, sqrt(2) for DCT.

    Returns
    -------
    Estimate
        The rows, which are a rate of growth and not a guarantee.

    Notes
    -----
    The rows are::

        g = K**2 * width**2 * ln(2 / p) / eps**2
        m = c0 * g * ln(c1 * g)**2 * ln(2 * exp(1) * n / p)

    References
    ----------
    Iwen, Schmidt and Tavakoli, "On Fast Johnson-Lindenstrauss Embeddings of Compact
    Submanifolds of R^N with Boundary" (2021), Theorem 9.
    """
    check_positive(width=width)
    rows = sors_rows(width**2, n, eps, failure_prob, c0, c1, K)
    return estimate(rows, f"{_PAPER} Theorem 9")


@with_python_numbers
def sors_rip_rows(
    s: int, n: int, eps: float, failure_prob: float, *, a0: float, a1: float, K: float = 1
) -> Estimate:
    """Estimate the rows that a subsampled basis, such as that of `sors`, needs for sparse vectors.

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
    a0 : float
        The factor on the row count. The paper leaves both constants open, but over 1.
    a1 : float
        The factor inside the squared logarithm.
    K : float
        sqrt(n) times the basis's largest entry: 1 for Hadamard and DFT, sqrt(2) for DCT.

    Returns
    -------
    Estimate
        The rows, which are a rate of growth and not a guarantee.

    Notes
    -----
    For the restricted isometry property of order s and level eps::

        m = a0 * K**2 * s / eps**2 * (ln(exp(1) * n) * ln(a1 * s * K**2 / eps)**2 + ln(exp(1) / p))

    References
    ----------
    Iwen, Schmidt and Tavakoli, "On Fast Johnson-Lindenstrauss Embeddings of Compact
    Submanifolds of R^N with Boundary" (2021), Corollary 2.4.
    """
    check_counts(s=s, n=n)
    check_fractions(eps=eps, failure_prob=failure_prob)
    check_positive(a0=a0, a1=a1, K=K)
    spread = (1 + log(n)) * log(a1 * s * K**2 / eps) ** 2 + 1 - log(failure_prob)
    rows = a0 * K**2 * s / eps**2 * spread
    return estimate(rows, f"{_PAPER} Corollary 2.4", {"a0 > 1 and a1 > 1": min(a0, a1) > 1})


# The theorems for manifolds are these two, with sqrt(ln(beta)) for the width.


def subgaussian_rows(width: float, eps: float, p: float, c: float) -> float:
    check_fractions(eps=eps, failure_prob=p)
    check_positive(c=c)
    return c * (width + sqrt(log(2 / p))) ** 2 / eps**2


def sors_rows(
    squared_width: float, n: int, eps: float, p: float, c0: float, c1: float, K: float
) -> float:
    check_counts(n=n)
    check_fractions(eps=eps, failure_prob=p)
    check_positive(c0=c0, c1=c1, K=K)
    core = K**2 * squared_width * log(2 / p) / eps**2
    return c0 * core * log(c1 * core) ** 2 * (1 + log(2 / p) + log(n))
