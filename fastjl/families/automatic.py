"""The method "auto" of the estimator and the command line. docs/operators.md gives the rule."""

import math

import numpy as np

from fastjl.families.sketch import excess_variance, is_sure_of_its_rank, tile_shape
from fastjl.families.unstructured import MOST_NNZ

_LEAST_SKETCH_ROWS = 16  # with fewer, a column's entries may cancel
_MOST_GAUSSIAN_ENTRIES = 2**22  # a larger matrix takes far longer to draw than to use
_MOST_COLUMNS_PER_ROTATED_ROW = 32  # wider input is mostly sparse, and a rotation makes it dense
# At eps * m / 6 entries, sparse_sign would miss one-hot points about as often as a Gaussian matrix.
_ENTRIES_PER_EPS_M = 1 / 5


def chosen_method(m: int, n: int, eps: float | None) -> tuple[str, dict[str, int]]:
    """A method and its options. `eps` is the distortion that m was chosen for, if it was."""
    if 5 * m > 4 * n or not is_sure_of_its_rank(m, n):
        return "rotation", {}
    if m < _LEAST_SKETCH_ROWS and m * n <= _MOST_GAUSSIAN_ENTRIES:
        return "gaussian", {}
    if eps is None or chance_of_missing(m, n, eps) <= _gaussian_chance_of_missing(m, eps):
        return "sketch", {}
    if n <= _MOST_COLUMNS_PER_ROTATED_ROW * m:
        return "rotation", {}
    return "sparse_sign", {"nnz": min(MOST_NNZ, math.ceil(_ENTRIES_PER_EPS_M * eps * m))}


def chance_of_missing(m: int, n: int, eps: float) -> float:
    """That `sketch` distorts two one-hot points by eps or more. No other pair is as hard for it.

    Each point has an entry in each of r bands. Where two entries meet, they change the squared
    distance by 1 / r, up or down.
    """
    from scipy.special import bdtrc

    shape = tile_shape(m, n)
    meeting = min(1, shape.rows / m * (1 + excess_variance(shape.size, m)))
    meetings = np.arange(shape.rows + 1)
    exactly = -np.diff(bdtrc(meetings, shape.rows, meeting), prepend=1)
    most_harmless_ups = np.minimum(meetings, np.ceil((meetings + eps * shape.rows) / 2) - 1)
    return float(2 * exactly @ bdtrc(most_harmless_ups, meetings, 0.5))


def _gaussian_chance_of_missing(m: int, eps: float) -> float:
    from scipy.special import chdtr, chdtrc

    return float(chdtrc(m, m * (1 + eps)) + chdtr(m, m * (1 - eps)))
