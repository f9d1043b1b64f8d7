"""The operator to recommend: tiles that are mixed, shifted at random and added up.

The rules here are part of what a seed means, so none may change. docs/sketch.md gives the reasons.
"""

from functools import cache, partial
from itertools import count

import numpy as np

from fastjl import checks
from fastjl.backends.common.sketch_table import Draw, Sketch, TileShape
from fastjl.maps.leaf import Leaf
from fastjl.operators.operator import Operator
from fastjl.operators.recipes import Recipe
from fastjl.streams import Seed, resolve_seed

_LEAST_TILE = 512
_MOST_CHECKED_TILE = 1024  # beyond, finding a rank takes too long
_MOST_TILES_FOR_ANY_FOLD = 6
_MOST_EXCESS_VARIANCE = 1 / 40
# Rounding leaves a dependent draw near 1e-15, and an independent one is far above this.
_LEAST_EIGENVALUE = 1e-9


def sketch(m: int, n: int, *, seed: Seed = None) -> Operator:
    """Make an embedding that behaves like a Gaussian matrix, and costs one read of its input.

    Unlike one round of `sors`, it also suits sparse and spiky input, one-hot points, and
    subspaces. The evidence for that is measurement. No theorem covers more than its mean and
    variance. Beyond m = 0.8 n, or for one-hot points at a distortion under 0.05, take the first
    outputs of `rotation` instead, as the estimator does.

    Parameters
    ----------
    m : int
        The length of an embedded vector, from 1 to n. Powers of two are the fastest.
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
    The input is cut into tiles of r rows by W lanes, where r is 32, 64 or 128 and r * W >= m.
    With H the orthonormal r x r Hadamard matrix, each tile adds to r x W sums::

        u[a, l] = first_signs[a, l] * tile[order[a], l ^ offsets[a]]
        sums[b, l ^ shifts[b]] += second_signs[b, l] * (H @ u)[b, l]

    `order` and `offsets` are the same for all tiles. Each tile has signs and shifts of its own.
    At the end, row b of the sums is folded evenly onto band b of the m outputs. So each column
    has one entry, +1 / sqrt(r) or -1 / sqrt(r), in each of r bands. Below m = 256, rows share
    bands.

    Examples
    --------
    >>> import numpy as np, fastjl
    >>> one_hot = np.eye(50, 10_000)
    >>> A = fastjl.sketch(fastjl.min_dim(50, eps=0.2), 10_000, seed=0)
    >>> A.apply(one_hot).shape
    (50, 1050)
    >>> fastjl.distortion(A, one_hot).max < 0.2
    True
    """
    m, n = checks.shape(m, n)
    seed = resolve_seed(seed)
    shape = tile_shape(m, n)
    draw = cache(partial(_first_usable_draw, shape, m, n, seed))
    return Operator(Recipe.of(sketch, locals()), Leaf(Sketch(shape, m, range(n), draw)))


def tile_shape(m: int, n: int) -> TileShape:
    size = max(_LEAST_TILE, 1 << (m - 1).bit_length())
    while n > _MOST_TILES_FOR_ANY_FOLD * size and excess_variance(size, m) > _MOST_EXCESS_VARIANCE:
        size *= 2
    rank_is_left_to_chance = size > max(n, _MOST_CHECKED_TILE)
    rows = 128 if m > 4096 or rank_is_left_to_chance else 64 if m > 1024 else 32
    return TileShape(rows, size // rows)


def excess_variance(size: int, m: int) -> float:
    """Outputs that take one sum more than the others raise the variance by this share."""
    fuller = size % m
    return fuller * (m - fuller) / size**2


def is_sure_of_its_rank(m: int, n: int) -> bool:
    """A whole tile is an orthogonal matrix, so only shorter input can have dependent rows."""
    shape = tile_shape(m, n)
    return n >= shape.size or _is_checked(shape, m, n)


def _is_checked(shape: TileShape, m: int, n: int) -> bool:
    return n < shape.size <= _MOST_CHECKED_TILE and 5 * m <= 4 * n


def _first_usable_draw(shape: TileShape, m: int, n: int, seed: int) -> Draw:
    draws = (Draw.of(shape, m, seed, substream) for substream in count())
    if _is_checked(shape, m, n):
        return next(draw for draw in draws if _has_independent_rows(draw, shape, m, n))
    return next(draws)


def _has_independent_rows(draw: Draw, shape: TileShape, m: int, n: int) -> bool:
    outputs, signs = Sketch(shape, m, range(n), lambda: draw).entries(np.arange(n))
    places = outputs * n + np.arange(n)[:, None]
    matrix = np.bincount(places.ravel(), signs.ravel(), m * n).reshape(m, n)
    return bool(np.linalg.eigvalsh(matrix @ matrix.T / shape.rows)[0] > _LEAST_EIGENVALUE)
