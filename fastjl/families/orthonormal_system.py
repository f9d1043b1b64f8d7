"""Bounded orthonormal systems sampled at random points (Krahmer and Ward, section 4.1)."""

from collections.abc import Callable
from functools import cache
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from fastjl import checks
from fastjl.backends.common import tables
from fastjl.families.unstructured import check_stored
from fastjl.maps import transforms
from fastjl.maps.algebra import Adjoint, chain
from fastjl.maps.base import Map
from fastjl.maps.leaf import Leaf
from fastjl.operators.operator import Operator
from fastjl.operators.recipes import Recipe
from fastjl.streams import Indices, Seed, Stream, as_array, resolve_seed

System: TypeAlias = Literal["trigonometric", "chebyshev", "legendre"]
SYSTEMS: tuple[System, ...] = get_args(System)
MAX_LEGENDRE_DEGREE = 2**20

# A Kaiser-Bessel window this wide reaches double precision on a grid oversampled twice.
_WIDTH = 16
_BETA = 0.75 * np.pi * _WIDTH


def orthonormal_system(m: int, n: int, *, system: System, seed: Seed = None) -> Operator:
    """Make an embedding that takes the input as a series' coefficients, and samples the series.

    Parameters
    ----------
    m : int
        The length of an embedded vector, from 1 to n.
    n : int
        The length of an input vector.
    system : {"trigonometric", "chebyshev", "legendre"}
        The functions phi. The first two cost O(n log n + m), as a non-uniform FFT. Legendre is
        stored, costs O(m n), and is limited to 2**26 entries and n <= 2**20.
    seed : int, Generator, RandomState or None
        The same integer always gives the same matrix. Otherwise one is drawn, and kept as the
        operator's `seed`.

    Returns
    -------
    Operator
        Of shape (m, n).

    Notes
    -----
    At m points t uniform in (0, 1), A[l, j] = phi_j(t[l]) * signs[j] / sqrt(m). With x = cos(pi
    t), the functions are:

    - "trigonometric": 1, then sqrt(2) cos(2 pi k t) and sqrt(2) sin(2 pi k t), for k from 1.
    - "chebyshev": 1, then sqrt(2) T_j(x).
    - "legendre": sqrt(pi / 2) (1 - x**2)**(1/4) sqrt(2 j + 1) P_j(x).

    References
    ----------
    Krahmer and Ward, "New and Improved Johnson-Lindenstrauss Embeddings via the Restricted
    Isometry Property" (2011), section 4.1.
    """
    m, n = checks.shape(m, n, transforms.MAX_WHOLE // 2)
    system = checks.choice("system", system, SYSTEMS)
    seed = resolve_seed(seed)
    points, signs = Stream(seed, "points"), Stream(seed, "signs")
    if system == "legendre":
        check_stored("the Legendre system", m, n)
        checks.integer("for the Legendre system, n", n, high=MAX_LEGENDRE_DEGREE)
        linear: Map = Leaf(tables.GivenDense(m, range(n), _legendre(m, n, points, signs)))
    else:
        linear = _series_at_points(m, n, points, signs, periodic=system == "trigonometric")
    return Operator(Recipe.of(orthonormal_system, locals()), linear)


def _legendre(m: int, n: int, points: Stream, signs: Stream) -> Callable[[], NDArray[Any]]:
    @cache
    def transposed() -> NDArray[Any]:
        t = points.uniforms(range(m))
        # Recurs on P_j - P_(j-1) at |x|, which unlike the usual form stays accurate near the ends.
        nearer = np.pi * np.minimum(t, 1 - t)
        drop = 2 * np.sin(nearer / 2) ** 2
        values, change = np.ones((n, m)), np.zeros(m)
        for j in range(1, n):
            change = ((j - 1) * change - (2 * j - 1) * drop * values[j - 1]) / j
            values[j] = values[j - 1] + change
        values[1::2] *= np.where(t > 0.5, -1, 1)
        values *= np.sqrt(np.pi / 2 * np.sin(nearer) / m)
        values *= (np.sqrt(2 * np.arange(n) + 1) * signs.signs(range(n)))[:, None]
        return values

    return transposed


def _series_at_points(m: int, n: int, points: Stream, signs: Stream, periodic: bool) -> Map:
    """Evaluates the series on a fine grid with one inverse DCT, then interpolates.

    The DCT's points are the angles pi (i + 1/2) / size. There, frequency size - k is the sine of
    frequency k with alternating signs. So with sines placed thus, even i give the series at those
    angles and odd i at their negatives: together, `size` even steps around the circle.
    """
    size = transforms.padded_size("dct", max(2 * n, 2 * _WIDTH))

    def place(columns: Indices) -> tuple[NDArray[Any], NDArray[Any]]:
        j = as_array(columns)
        frequency = (j + 1) // 2 if periodic else j
        rows = np.where((j % 2 == 0) & (j > 0), size - frequency, frequency) if periodic else j
        radians_per_step = frequency * ((2 if periodic else 1) * np.pi / size)
        return rows, signs.signs(columns) * np.sqrt(size / m) / _window_spectrum(radians_per_step)

    def interpolate(samples: Indices) -> tuple[NDArray[Any], NDArray[Any]]:
        position = points.uniforms(samples)[:, None] * size - (0.25 if periodic else 0.5)
        near = np.floor(position).astype(np.int64) + np.arange(1 - _WIDTH // 2, 1 + _WIDTH // 2)
        unfolded = (2 * near if periodic else near) % (2 * size)
        return np.minimum(unfolded, 2 * size - 1 - unfolded), _window(position - near)

    return chain(
        Adjoint(Leaf(tables.Sparse(size, range(m), _WIDTH, interpolate))),
        Adjoint(transforms.whole("dct", size)),
        Leaf(tables.Sparse(size, range(n), 1, place)),
    )


def _window(offsets: NDArray[Any]) -> NDArray[Any]:
    return np.i0(_BETA * np.sqrt(1 - (2 * offsets / _WIDTH) ** 2)) * np.exp(-_BETA)


def _window_spectrum(radians_per_step: NDArray[Any]) -> NDArray[Any]:
    root = np.sqrt(_BETA**2 - (radians_per_step * _WIDTH / 2) ** 2)
    return _WIDTH * np.sinh(root) / root * np.exp(-_BETA)
