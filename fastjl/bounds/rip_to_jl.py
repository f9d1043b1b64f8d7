"""The RIP that makes a matrix with random column signs an embedding, and the rows it takes."""

import math
import warnings
from math import log
from typing import Literal, NamedTuple

from fastjl import checks
from fastjl.bounds.estimate import (
    Estimate,
    check_counts,
    check_fractions,
    check_positive,
    estimate,
    with_python_numbers,
)
from fastjl.bounds.manifold import Manifold

_NO_BOUNDARY = "a manifold without boundary, since it counts only the interior's volume"


class Rip(NamedTuple):
    """A restricted isometry property (RIP) that a matrix must have.

    Attributes
    ----------
    order : int
        It must keep the lengths of all vectors with this many non-zeros.
    level : float
        The largest distortion of their squared lengths.
    """

    order: int
    level: float


@with_python_numbers
def krahmer_ward_rip(n_points: int, eps: float, failure_prob: float) -> Rip:
    """Find the RIP that makes a matrix with random column signs an embedding of some vectors.

    Parameters
    ----------
    n_points : int
        The number of vectors whose lengths are to be kept. For distances, count the pairs.
    eps : float
        The largest distortion of a squared length, between 0 and 1.
    failure_prob : float
        The chance p that a random matrix may fail, between 0 and 1.

    Returns
    -------
    Rip
        The order and level that the matrix must have.

    Notes
    -----
    They are::

        order = 40 * ln(4 * n_points / p)
        level = eps / 4

    References
    ----------
    Krahmer and Ward, "New and Improved Johnson-Lindenstrauss Embeddings via the Restricted
    Isometry Property" (2011), Theorem 3.1.
    """
    check_counts(n_points=n_points)
    check_fractions(eps=eps, failure_prob=failure_prob)
    return Rip(math.ceil(40 * (log(4 / failure_prob) + log(n_points))), eps / 4)


@with_python_numbers
def krahmer_ward_rows(
    construction: Literal["fourier", "circulant", "deterministic", "subgaussian"],
    n_points: int,
    n: int,
    eps: float,
    failure_prob: float,
    *,
    c: float,
) -> Estimate:
    """Estimate the rows that a structured matrix with random column signs needs for some vectors.

    Parameters
    ----------
    construction : {"fourier", "circulant", "deterministic", "subgaussian"}
        The kind of matrix.
    n_points : int
        The number of vectors whose lengths are to be kept. For distances, count the pairs.
    n : int
        The length of an input vector.
    eps : float
        The largest distortion of a squared length, between 0 and 1.
    failure_prob : float
        The chance p that a random matrix may fail, between 0 and 1.
    c : float
        The factor on the row count. The paper leaves its value open.

    Returns
    -------
    Estimate
        The rows, which are a rate of growth and not a guarantee.

    Notes
    -----
    With k = ln(n_points / p), m is c times::

        fourier:        k * ln(n)**4 / eps**2
        circulant:      the larger of that and (k * ln(n))**1.5 / eps
        deterministic:  (k * ln(n) / eps)**2
        subgaussian:    k * ln(n) / eps**2

    References
    ----------
    Krahmer and Ward, "New and Improved Johnson-Lindenstrauss Embeddings via the Restricted
    Isometry Property" (2011), the table of section 4.
    """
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


@with_python_numbers
def yap_rip(
    manifold: Manifold, n: int, delta: float, failure_prob: float, *, regularity: float
) -> Rip:
    """Find the RIP that makes a matrix with random column signs an embedding of a manifold.

    Parameters
    ----------
    manifold : Manifold
        The set whose distances are to be kept. The theorem does not cover a boundary.
    n : int
        The length of an input vector.
    delta : float
        The largest distortion of a squared distance, between 0 and 1.
    failure_prob : float
        The chance p that a random matrix may fail, between 0 and 1.
    regularity : float
        The manifold's geodesic regularity R, a factor in its covering numbers.

    Returns
    -------
    Rip
        The order and level that the matrix must have.

    Notes
    -----
    For dimension d, volume V and reach tau, the level is delta / 42 and the order is 40 times::

        2 * d * ln(3528 * R * sqrt(d / 2 + 1) * (n + 1)**2 / (sqrt(pi) * delta**2 * tau))
        + (2 * d + 1) * ln(1 + 21 * (n + 1) / delta) + ln(8 * V**2 / p)

    References
    ----------
    Yap, Wakin and Rozell, "Stable Manifold Embeddings with Structured Random Matrices" (2013),
    Theorem III.1.
    """
    _check_yap(manifold, n, delta, failure_prob, regularity)
    if manifold.has_boundary:
        warnings.warn(f"this bound requires {_NO_BOUNDARY}", RuntimeWarning, stacklevel=3)
    d = manifold.d
    curvature = log(3528 * regularity * math.sqrt((d / 2 + 1) / math.pi) / manifold.reach)
    centres = 2 * d * (curvature + 2 * (log(n + 1) - log(delta)))
    tangents = (2 * d + 1) * math.log1p(21 * (n + 1) / delta)
    volume = log(8 / failure_prob) + 2 * manifold.log_volume
    return Rip(max(1, math.ceil(40 * (centres + tangents + volume))), delta / 42)


@with_python_numbers
def yap_rows(
    construction: Literal[
        "subgaussian", "fourier", "circulant", "convolution", "block_diagonal", "deterministic"
    ],
    manifold: Manifold,
    n: int,
    delta: float,
    failure_prob: float,
    *,
    regularity: float,
    c: float,
) -> Estimate:
    """Estimate the rows that a structured matrix needs to embed a manifold.

    Parameters
    ----------
    construction : str
        The kind of matrix: one of the six below.
    manifold : Manifold
        The set whose distances are to be kept. The theorem does not cover a boundary.
    n : int
        The length of an input vector.
    delta : float
        The largest distortion of a squared distance, between 0 and 1.
    failure_prob : float
        The chance p that a random matrix may fail, between 0 and 1.
    regularity : float
        The manifold's geodesic regularity R, a factor in its covering numbers.
    c : float
        The factor on the row count. The paper leaves its value open.

    Returns
    -------
    Estimate
        The rows, which are a rate of growth and not a guarantee.

    Notes
    -----
    For dimension d, volume V and reach tau, let k = d * ln(R * n / (tau * delta)) + ln(V / p).
    Then m is c * k / delta**2 times::

        subgaussian:     ln(n / d)
        fourier:         ln(n)**4 * ln(1 / p)
        circulant:       ln(n)**4
        convolution:     ln(n)**4 * ln(1 / p)
        block_diagonal:  ln(n)**6
        deterministic:   k * ln(n)**2

    References
    ----------
    Yap, Wakin and Rozell, "Stable Manifold Embeddings with Structured Random Matrices" (2013),
    Corollaries III.1 to III.6, in that order.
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
    hypotheses = {**dict.fromkeys(manifold.unmet, False), _NO_BOUNDARY: not manifold.has_boundary}
    return estimate(c * size * factor / delta**2, source, hypotheses)
