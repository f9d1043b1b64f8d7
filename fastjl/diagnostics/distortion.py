"""The distortion of pairwise distances."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from fastjl import checks
from fastjl.array_kinds import is_cupy
from fastjl.backends.common.dtypes import FLOAT64, Array, DType, precision_of, wanted_dtype
from fastjl.diagnostics.pairs import BlockPair, Points, Rows
from fastjl.files import scratch_file
from fastjl.operators.inputs import as_input, on_host
from fastjl.operators.operator import Operator
from fastjl.operators.user_matrix import MatrixLike, as_operator
from fastjl.stored.blocks import StoredArray, StoredRows
from fastjl.stored.copied_rows import CopiedRows, sparse_rows
from fastjl.stored.libraries import as_stored
from fastjl.streams import Seed, Stream, resolve_seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BLOCK_ROWS = 512
_NOTABLE_SHARE = 0.1  # of the worst distortion


@dataclass(frozen=True, eq=False)
class Distortion:
    """What `fastjl.distortion` found: the relative changes in the pairs' squared distances.

    Attributes
    ----------
    max : float
        The largest distortion.
    worst_pair : tuple of int
        The rows that have it.
    pairs : int
        How many were measured.
    skipped : int
        Pairs of equal points.
    sampled : bool
        If so, `max` is only a lower bound for all pairs.
    errors : ndarray
        Each pair's distortion, with its sign.
    dtype : dtype
        The type of the embedded points.
    rounding : float
        How far rounding in that type has moved the worst pair's distortion. It is large where
        points are far closer to each other than to the origin.
    """

    max: float
    worst_pair: tuple[int, int]
    pairs: int
    skipped: int
    sampled: bool
    errors: NDArray[np.float64] = field(repr=False)
    dtype: DType = field(default=FLOAT64, repr=False)
    rounding: float = 0.0

    def quantile(self, q: ArrayLike) -> "np.float64 | NDArray[np.float64]":
        """Find the distortion that a given share of the pairs stay within.

        Parameters
        ----------
        q : float or array
            The share, from 0 to 1.

        Returns
        -------
        float or ndarray
            Of q's shape.
        """
        return np.quantile(np.abs(self.errors), np.asarray(q, float))

    @property
    def median(self) -> float:
        """The distortion that half of the pairs stay within."""
        return float(self.quantile(0.5))

    def histogram(self, ax: "Axes | None" = None, bins: int = 60) -> "Axes":
        """Draw the signed errors. This needs the `plot` extra.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default in a new figure.
        bins : int
            The number of bars.

        Returns
        -------
        matplotlib Axes
            Those drawn on.
        """
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots()[1]
        ax.hist(self.errors, bins=bins)
        ax.set(xlabel="embedded over true squared distance, minus 1", ylabel="pairs")
        return ax

    def __str__(self) -> str:
        summary = (
            f"distortion over {self.pairs} {'sampled ' if self.sampled else ''}pairs: "
            f"median {self.median:.3g}, 99% {self.quantile(0.99):.3g}, "
            f"max {self.max:.3g} at rows {self.worst_pair}"
        )
        if self.rounding <= _NOTABLE_SHARE * self.max:
            return summary
        cure = "" if precision_of(self.dtype) == FLOAT64 else ", or embed them in float64"
        return (
            f"{summary}. That is changed by {self.rounding:.3g} through rounding in {self.dtype}: "
            f"subtract the points' mean first{cure}"
        )


def distortion(
    A: MatrixLike,
    X: Array,
    *,
    max_pairs: int = 5_000_000,
    seed: Seed = 0,
    dtype: DTypeLike | None = None,
) -> Distortion:
    """Measure how well a matrix keeps the distances between your points.

    Parameters
    ----------
    A : Operator, array, sparse matrix or LinearOperator
        The embedding.
    X : array
        One point per row.
    max_pairs : int
        With more pairs than this, a sample of that many is measured.
    seed : int, Generator, RandomState or None
        Fixes that sample.
    dtype : NumPy dtype, optional
        The precision that you embed in, if you pass one to `Operator.apply`.

    Returns
    -------
    Distortion
        The worst and the typical distortion. Print it for a summary.

    Notes
    -----
    With Y = A.apply(X), rounded as you would get it, the distortion of rows i and j is::

        abs(norm(Y[i] - Y[j])**2 / norm(X[i] - X[j])**2 - 1)

    So it includes the embedding's rounding errors, and the summary says if they matter. Pairs of
    equal rows are skipped. A sample is made of all pairs within random groups of 512 rows.

    It is computed on the CPU, with 8 bytes per pair, up to 5120 embedded rows, and a few tens of
    megabytes more. Of a Dask or a stored array, the rows that are measured are first copied to a
    temporary file.

    Examples
    --------
    >>> import numpy as np, fastjl
    >>> X = np.random.default_rng(0).standard_normal((10, 2000))
    >>> report = fastjl.distortion(fastjl.sors(500, 2000, seed=0), X)
    >>> report.pairs, report.max < 0.25
    (45, True)
    """
    precision = _precision_of_products(A) if dtype is None else wanted_dtype(dtype)
    A, X = as_operator("A", A), as_input(X)
    X = as_stored(X) or X
    X = X.as_written() if isinstance(X, StoredArray) else X
    if len(X.shape) != 2 or X.shape[1] != A.shape[1]:
        raise ValueError(f"got shape {tuple(X.shape)}; expected (points, {A.shape[1]})")
    count = X.shape[0]
    budget = min(math.comb(count, 2), checks.integer("max_pairs", max_pairs))
    order = np.arange(count)
    if budget < math.comb(count, 2):
        order = Stream(resolve_seed(seed), "pairs").sample(min(count, 2 * budget + 2), count)
    if isinstance(X, StoredRows):
        X = sparse_rows(X, _rows_used(order, budget))
    if not isinstance(X, StoredArray):
        return _measured(Points(A, X if is_cupy(X) else on_host(X), precision), order, budget)
    with scratch_file() as file:
        copied = CopiedRows(X, _rows_used(order, budget), file)
        return _measured(Points(A, copied, precision), order, budget)


def _precision_of_products(A: MatrixLike) -> "DType | None":
    """A plain float64 matrix gives float64 products, where an operator follows its input."""
    is_single = str(getattr(A, "dtype", "")).endswith(("float32", "float16", "complex64"))
    return None if isinstance(A, Operator) or is_single else FLOAT64


def _measured(points: Points, order: Rows, budget: int) -> Distortion:
    count = points.X.shape[0]
    errors, filled, skipped = np.empty(budget), 0, 0
    worst, worst_pair = 0.0, None
    for left, right in _block_pairs(order):
        first, second, found = BlockPair(points, left, right).errors(budget - filled - skipped)
        distinct = np.flatnonzero(~np.isnan(found))
        skipped += len(found) - len(distinct)
        errors[filled : filled + len(distinct)] = found[distinct]
        filled += len(distinct)
        if len(distinct):
            at = distinct[np.argmax(np.abs(found[distinct]))]
            if not worst_pair or abs(found[at]) > abs(worst):
                pair = int(first[at]), int(second[at])
                worst, worst_pair = float(found[at]), (min(pair), max(pair))
        if filled + skipped == budget:
            break
    if not worst_pair:
        raise ValueError(f"found no two different points among X's {count} rows")
    counts = filled, skipped, budget < math.comb(count, 2)
    rounding = abs(worst - points.error_without_rounding(worst_pair))
    return Distortion(
        abs(worst), worst_pair, *counts, errors[:filled], points.result_type, rounding
    )


def _block_pairs(order: Rows) -> Iterator[tuple[Rows, Rows]]:
    """Each block with itself first, so that a sample reaches as many rows as it can."""
    blocks = [order[first : first + _BLOCK_ROWS] for first in range(0, len(order), _BLOCK_ROWS)]
    for offset in range(len(blocks)):
        yield from zip(blocks, blocks[offset:], strict=False)


def _rows_used(order: Rows, budget: int) -> Rows:
    """Sorted."""
    used = [order[:0]]
    for left, right in _block_pairs(order):
        if budget <= 0 or left is not right:  # by then each block has been paired with itself
            break
        used.append(left)
        budget -= math.comb(len(left), 2)
    return np.unique(np.concatenate(used))
