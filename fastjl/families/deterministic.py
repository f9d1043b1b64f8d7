"""Deterministic binary matrices with random column signs (Krahmer and Ward, section 4.3)."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from fastjl import checks
from fastjl.backends.common import tables
from fastjl.maps.leaf import Leaf
from fastjl.operators.operator import Operator
from fastjl.operators.recipes import Recipe
from fastjl.streams import Indices, Seed, Stream, as_array, resolve_seed

MAX_ROWS = 2**20


def _primes(limit: int) -> NDArray[np.int64]:
    is_prime = np.ones(limit + 1, bool)
    is_prime[:2] = False
    for p in range(2, math.isqrt(limit) + 1):
        if is_prime[p]:
            is_prime[p * p :: p] = False
    return np.flatnonzero(is_prime)


def _signed(
    m: int, n: int, seed: int, width: int, ones: Callable[[NDArray[np.int64]], NDArray[np.int64]]
) -> Leaf:
    """`ones` takes a column of column numbers, and gives the `width` rows that are 1 in each."""
    signs = Stream(seed, "signs")

    def build(columns: Indices) -> tuple[NDArray[Any], NDArray[Any]]:
        values = np.repeat(signs.signs(columns) / np.sqrt(width), width)
        return ones(as_array(columns)[:, None]), values

    return Leaf(tables.Sparse(m, range(n), width, build))


def _refuse(
    kind: str, m: int, n: int, rule: str, below: Iterable[int], above: Iterable[int]
) -> NoReturn:
    nearest = [size for sizes in (below, above) if (size := next(iter(sizes), None))]
    hint = f"the nearest valid m: {' and '.join(map(str, nearest))}" if nearest else "no m is valid"
    raise ValueError(f"{kind} needs m to be {rule}, got m={m}. For n={n}, {hint}")


def devore(m: int, n: int, *, seed: Seed = None) -> Operator:
    """Make an embedding from DeVore's sparse binary matrix, with random column signs.

    Parameters
    ----------
    m : int
        The length of an embedded vector: p**2 for a prime p with p**p >= n. The error for
        another m names the nearest valid ones.
    n : int
        The length of an input vector.
    seed : int, Generator, RandomState or None
        The same integer always gives the same matrix. Otherwise one is drawn, and kept as the
        operator's `seed`.

    Returns
    -------
    Operator
        Of shape (m, n).

    Notes
    -----
    Let Q be the polynomial modulo p whose coefficients are j's digits in base p. Column j holds
    signs[j] / sqrt(p) in the rows p * x + Q(x), for x from 0 to p - 1. Two columns of degree up
    to r meet in at most r rows.

    References
    ----------
    Krahmer and Ward, "New and Improved Johnson-Lindenstrauss Embeddings via the Restricted
    Isometry Property" (2011), section 4.3.
    """
    m, n = checks.shape(m, n, most_rows=MAX_ROWS)
    primes = _primes(math.isqrt(min(n, MAX_ROWS))).tolist()
    sizes = [p * p for p in primes if p ** min(p, 48) >= n]
    if m not in sizes:
        below, above = (s for s in reversed(sizes) if s < m), (s for s in sizes if s > m)
        _refuse("devore", m, n, "p**2 for a prime p with p**p >= n", below, above)
    p = math.isqrt(m)

    def ones(columns: NDArray[np.int64]) -> NDArray[np.int64]:
        points = np.arange(p)
        values, powers = np.zeros((len(columns), p), np.int64), np.ones(p, np.int64)
        while columns.any():
            columns, digits = np.divmod(columns, p)
            values += digits * powers
            powers = powers * points % p
        return p * points + values % p

    seed = resolve_seed(seed)
    return Operator(Recipe.of(devore, locals()), _signed(m, n, seed, p, ones))


def _moduli(m: int, n: int, primes: NDArray[np.int64], sums: NDArray[np.int64]) -> list[int]:
    """The run of primes that adds up to m and gives the least coherence, or none."""
    ends = np.minimum(np.searchsorted(sums, sums + m), len(sums) - 1)
    best, least = [], 1.0
    for first in np.flatnonzero(sums[ends] - sums == m):
        run = primes[first : ends[first]].tolist()
        # Two columns share a row for each prime that divides their difference.
        shared = sum(math.prod(run[:count]) < n for count in range(1, min(len(run), 48) + 1))
        if shared / len(run) < least:
            best, least = run, shared / len(run)
    return best


def modular_binary(m: int, n: int, *, seed: Seed = None) -> Operator:
    """Make an embedding from Iwen's sparse binary matrix, with random column signs.

    Parameters
    ----------
    m : int
        The length of an embedded vector: a sum of consecutive primes whose product is at least
        n. The error for another m names the nearest valid ones.
    n : int
        The length of an input vector.
    seed : int, Generator, RandomState or None
        The same integer always gives the same matrix. Otherwise one is drawn, and kept as the
        operator's `seed`.

    Returns
    -------
    Operator
        Of shape (m, n).

    Notes
    -----
    Each of the K primes p has p rows, and column j holds signs[j] / sqrt(K) in row j % p of
    them. If several runs of primes add up to m, the one with the least coherence is taken.

    References
    ----------
    Krahmer and Ward, "New and Improved Johnson-Lindenstrauss Embeddings via the Restricted
    Isometry Property" (2011), section 4.3.
    """
    m, n = checks.shape(m, n, most_rows=MAX_ROWS)
    primes = _primes(m + 1024)
    sums = np.concatenate([[0], np.cumsum(primes)])
    moduli = np.array(_moduli(m, n, primes, sums))
    if not len(moduli):

        def valid(sizes: range) -> Iterator[int]:
            return (size for size in sizes if _moduli(size, n, primes, sums))

        below, above = range(m - 1, 1, -1), range(m + 1, min(n, m + 1024, MAX_ROWS) + 1)
        rule = "a sum of consecutive primes whose product is at least n"
        _refuse("modular_binary", m, n, rule, valid(below), valid(above))
    offsets = np.cumsum(moduli) - moduli
    seed = resolve_seed(seed)
    linear = _signed(m, n, seed, len(moduli), lambda j: offsets + j % moduli)
    return Operator(Recipe.of(modular_binary, locals()), linear)
