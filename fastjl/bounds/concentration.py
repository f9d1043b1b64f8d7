"""Bounds for Gaussian maps that have no unspecified constant.

All but `min_dim` are from Morgenshtern's lecture notes on compressed sensing. A failure
probability is capped at 1; `log=True` gives its natural logarithm, which cannot underflow.
"""

import math

import numpy as np

from fastjl import checks
from fastjl.bounds.estimate import check_counts, check_fractions, with_python_numbers


def min_dim(n_points: float, eps: float, failure_prob: float = 0.01) -> int:
    """Find how many rows a Gaussian matrix needs to keep all distances between some points.

    Parameters
    ----------
    n_points : int or float
        The number of points. A float must be whole, as 1e6 is.
    eps : float
        The largest distortion of a squared distance, between 0 and 1.
    failure_prob : float
        The chance p that a random matrix may fail, between 0 and 1.

    Returns
    -------
    int
        The least m for which the bound below holds.

    Notes
    -----
    With Q a chi-square variable of m degrees of freedom, by a union bound over the pairs::

        comb(n_points, 2) * P(|Q / m - 1| > eps) <= p

    It also serves `sketch`, and `sors` on dense points. Other operators may need more rows, and
    `block_sors` always does.

    Examples
    --------
    >>> import fastjl
    >>> fastjl.min_dim(300, eps=0.1)
    5482
    """
    from scipy.special import chdtr, chdtrc

    if isinstance(n_points, float | np.floating) and float(n_points).is_integer():
        n_points = int(n_points)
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


@with_python_numbers
def concentration_failure(m: int, eps: float, *, log: bool = False) -> float:
    """Bound the chance that a Gaussian matrix distorts one vector by eps or more.

    Parameters
    ----------
    m : int
        The number of rows.
    eps : float
        The largest distortion of a squared length, between 0 and 1.
    log : bool
        Return the natural logarithm, which cannot underflow.

    Returns
    -------
    float
        An upper bound on that chance, capped at 1.

    Notes
    -----
    The bound is::

        2 * exp(-m * (eps**2 - eps**3) / 4)

    References
    ----------
    Morgenshtern, lecture notes "Compressed Sensing - Randomized Sampling" (2019), Lemma 6.
    """
    check_counts(m=m)
    check_fractions(eps=eps)
    return _probability(_log_tail(m, eps), log)


@with_python_numbers
def jl_dim(n_points: int, eps: float) -> int:
    """Find the rows at which `jl_failure` is at most 1/2. `min_dim` gives fewer.

    Parameters
    ----------
    n_points : int
        The number of points.
    eps : float
        The largest distortion of a squared length, between 0 and 1.

    Returns
    -------
    int
        The number of rows.

    Notes
    -----
    Rounded up, it is::

        8 * ln(2 * n_points) / (eps**2 - eps**3)

    References
    ----------
    Morgenshtern, lecture notes "Compressed Sensing - Randomized Sampling" (2019), Lemma 5.
    """
    check_counts(n_points=n_points)
    check_fractions(eps=eps)
    return math.ceil(8 * (math.log(2) + math.log(n_points)) / (eps**2 - eps**3))


@with_python_numbers
def jl_failure(m: int, n_points: int, eps: float, *, log: bool = False) -> float:
    """Bound the chance that a Gaussian matrix distorts some pair of points by eps or more.

    Parameters
    ----------
    m : int
        The number of rows.
    n_points : int
        The number of points.
    eps : float
        The largest distortion of a squared length, between 0 and 1.
    log : bool
        Return the natural logarithm, which cannot underflow.

    Returns
    -------
    float
        An upper bound on that chance, capped at 1.

    Notes
    -----
    The bound is::

        2 * n_points**2 * exp(-m * (eps**2 - eps**3) / 4)

    References
    ----------
    Morgenshtern, lecture notes "Compressed Sensing - Randomized Sampling" (2019), the proof of
    Lemma 5.
    """
    check_counts(m=m, n_points=n_points)
    check_fractions(eps=eps)
    return _probability(2 * math.log(n_points) + _log_tail(m, eps), log)


def _log_subspace_failure(m: int, s: int, delta: float) -> float:
    check_counts(m=m)
    checks.integer("s", s, 1, m - 1)
    check_fractions(delta=delta)
    return s * math.log(12 / delta) + _log_tail(m, delta / 2)


@with_python_numbers
def subspace_failure(m: int, s: int, delta: float, *, log: bool = False) -> float:
    """Bound the chance that a Gaussian matrix changes some length in a subspace by delta.

    Parameters
    ----------
    m : int
        The number of rows.
    s : int
        The subspace's dimension, under m.
    delta : float
        The largest relative error in a plain length, between 0 and 1.
    log : bool
        Return the natural logarithm, which cannot underflow.

    Returns
    -------
    float
        An upper bound on that chance, capped at 1.

    Notes
    -----
    With e = delta / 2, the bound is::

        2 * (12 / delta)**s * exp(-m * (e**2 - e**3) / 4)

    References
    ----------
    Morgenshtern, lecture notes "Compressed Sensing - Randomized Sampling" (2019), Lemma 7.
    """
    return _probability(_log_subspace_failure(m, s, delta), log)


@with_python_numbers
def rip_failure(m: int, n: int, s: int, delta: float, *, log: bool = False) -> float:
    """Bound the chance that a Gaussian matrix changes some sparse vector's length by delta.

    Parameters
    ----------
    m : int
        The number of rows.
    n : int
        The length of an input vector.
    s : int
        The number of non-zeros.
    delta : float
        The largest relative error in a plain length, between 0 and 1.
    log : bool
        Return the natural logarithm, which cannot underflow.

    Returns
    -------
    float
        An upper bound on that chance, capped at 1.

    Notes
    -----
    The bound is::

        (exp(1) * n / s)**s * subspace_failure(m, s, delta)

    References
    ----------
    Morgenshtern, lecture notes "Compressed Sensing - Randomized Sampling" (2019), Theorem 8,
    equation 20.
    """
    per_support = _log_subspace_failure(m, s, delta)
    checks.integer("n", n, s)
    return _probability(s * (1 + math.log(n) - math.log(s)) + per_support, log)


def recovery_constants(delta: float) -> tuple[float, float]:
    """Find the constants that bound the error of `fastjl.recover`.

    Parameters
    ----------
    delta : float
        The matrix's RIP constant of order 2 s, under sqrt(2) - 1.

    Returns
    -------
    tuple of float
        C0, on the signal's small entries, and C1, on the noise.

    Notes
    -----
    With x_s the s largest entries of x::

        error <= C0 * |x - x_s|_1 / sqrt(s) + C1 * noise
        rho = sqrt(2) * delta / (1 - delta)
        C0 = 2 * (1 + rho) / (1 - rho)
        C1 = 4 * sqrt(1 + delta) / ((1 - delta) * (1 - rho))

    References
    ----------
    Morgenshtern, lecture notes "Compressed Sensing - Randomized Sampling" (2019), Theorem 2 and
    its proof.
    """
    delta = checks.real("delta", delta, 0, math.sqrt(2) - 1, closed="[")
    alpha, rho = 2 * math.sqrt(1 + delta) / (1 - delta), math.sqrt(2) * delta / (1 - delta)
    return 2 * (1 + rho) / (1 - rho), 2 * alpha / (1 - rho)
