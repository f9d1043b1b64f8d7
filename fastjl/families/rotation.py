"""A fast random rotation of any length."""

from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl import checks
from fastjl.backends.common import tables
from fastjl.backends.common.rotation_table import LEAST_WINDOW, Rotation
from fastjl.maps.base import Map
from fastjl.maps.leaf import Leaf
from fastjl.maps.transforms import MAX_WHOLE
from fastjl.operators.operator import Operator
from fastjl.operators.recipes import Recipe
from fastjl.streams import Seed, Stream, resolve_seed


def rotation(n: int, *, seed: Seed = None) -> Operator:
    """Make a random orthogonal matrix of any size that takes n log n operations to apply.

    It spreads every vector evenly over all coordinates, as a uniformly random rotation does.
    That suits quantisation. Any m of its outputs, times sqrt(n / m), are also an embedding.

    Parameters
    ----------
    n : int
        The length of a vector. Nothing is padded, and primes are as fast as other lengths.
    seed : int, Generator, RandomState or None
        The same integer always gives the same matrix. Otherwise one is drawn, and kept as the
        operator's `seed`.

    Returns
    -------
    Operator
        Of shape (n, n). Its transpose undoes it. Its determinant may be 1 or -1.

    Notes
    -----
    Let P be the largest power of two up to n. Each of three or four rounds flips signs and applies
    a Hadamard transform on the first P entries, and likewise on the last P. Between rounds the
    two ends are mixed in pairs, so that every output gets an equal share of the energy.
    Below n = 64 it is a stored matrix, drawn uniformly.

    Examples
    --------
    >>> import numpy as np, fastjl
    >>> Q, spike = fastjl.rotation(768, seed=0), np.eye(768)[0]
    >>> rotated = Q @ spike
    >>> bool(abs(rotated).max() < 0.2), np.allclose(Q.T @ rotated, spike)
    (True, True)
    """
    n, seed = checks.integer("n", n, high=MAX_WHOLE), resolve_seed(seed)
    linear: Map
    if n < LEAST_WINDOW:  # Hadamard transforms so short take too few values
        linear = Leaf(tables.GivenDense(n, range(n), cache(partial(_uniformly_drawn, n, seed))))
    else:
        linear = Leaf(Rotation(n, Stream(seed, "signs")))
    return Operator(Recipe("rotation", {"n": n, "seed": seed}), linear)


def first_outputs(m: int, n: int, *, seed: Seed = None) -> Operator:
    """The method "rotation" of the estimator and the command line."""
    m, n = checks.shape(m, n)
    whole = rotation(n, seed=seed)
    return whole if m == n else (n / m) ** 0.5 * whole.T.columns(0, m).T


def _uniformly_drawn(n: int, seed: int) -> NDArray[Any]:
    """The rows of the Gaussian matrix after Gram-Schmidt, as columns."""
    vectors = Stream(seed, "normals").normals(range(n * n)).reshape(n, n).T.copy()
    for done, vector in enumerate(vectors):
        for _ in range(2):  # the second pass removes the rounding error of the first
            vector -= (vectors[:done] * (vectors[:done] * vector).sum(1, keepdims=True)).sum(0)
        vector /= np.sqrt(np.square(vector).sum())
    return np.ascontiguousarray(vectors.T)
