"""The distortion of pairwise distances."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastjl import checks
from fastjl.backends import backend_for, cpu, is_cupy, is_sparse
from fastjl.backends.common.dtypes import FLOAT64, Array, result_dtype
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
# Inner products lose the distance between points that are this close, relative to their length.
_NEAR = 1e-5

Rows = NDArray[np.int64]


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
    """

    max: float
    worst_pair: tuple[int, int]
    pairs: int
    skipped: int
    sampled: bool
    errors: NDArray[np.float64] = field(repr=False)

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
        return (
            f"distortion over {self.pairs} {'sampled ' if self.sampled else ''}pairs: "
            f"median {self.median:.3g}, 99% {self.quantile(0.99):.3g}, "
            f"max {self.max:.3g} at rows {self.worst_pair}"
        )


def distortion(
    A: MatrixLike, X: Array, *, max_pairs: int = 5_000_000, seed: Seed = 0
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

    Returns
    -------
    Distortion
        The worst and the typical distortion. Print it for a summary.

    Notes
    -----
    The distortion of a pair of rows x and y is::

        abs(norm(A @ (x - y))**2 / norm(x - y)**2 - 1)

    Pairs of equal rows are skipped, and nearly equal ones are measured from their difference. A
    sample is made of all pairs within random groups of 512 rows.

    It is computed on the CPU in double precision, with 8 bytes per pair and a few tens of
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
        return _measured(_Points(A, X if is_cupy(X) else on_host(X)), order, budget)
    with scratch_file() as file:
        return _measured(_Points(A, CopiedRows(X, _rows_used(order, budget), file)), order, budget)


def _measured(points: "_Points", order: Rows, budget: int) -> Distortion:
    count = points.X.shape[0]
    errors, filled, skipped = np.empty(budget), 0, 0
    worst, worst_pair = -1.0, (0, 0)
    for left, right in _block_pairs(order):
        first, second, found = points.errors(left, right, budget - filled - skipped)
        distinct = np.flatnonzero(~np.isnan(found))
        skipped += len(found) - len(distinct)
        errors[filled : filled + len(distinct)] = found[distinct]
        filled += len(distinct)
        if len(distinct) and abs(found[at := np.nanargmax(np.abs(found))]) > worst:
            pair = int(first[at]), int(second[at])
            worst, worst_pair = float(abs(found[at])), (min(pair), max(pair))
        if filled + skipped == budget:
            break
    if not filled:
        raise ValueError(f"found no two different points among X's {count} rows")
    return Distortion(
        worst, worst_pair, filled, skipped, budget < math.comb(count, 2), errors[:filled]
    )


def _block_pairs(order: Rows) -> Iterator[tuple[Rows, Rows]]:
    """Each block with itself first, so that a sample reaches as many rows as it can."""
    blocks = [order[first : first + _BLOCK_ROWS] for first in range(0, len(order), _BLOCK_ROWS)]
    for offset in range(len(blocks)):
        yield from zip(blocks, blocks[offset:], strict=False)


def _rows_used(order: Rows, budget: int) -> Rows:
    """Sorted. Row 0 is among them, as the origin."""
    used = [order[:1] * 0]
    for left, right in _block_pairs(order):
        if budget <= 0 or left is not right:  # by then each block has been paired with itself
            break
        used.append(left)
        budget -= math.comb(len(left), 2)
    return np.unique(np.concatenate(used))


def _squared_norms(rows: Array) -> NDArray[np.float64]:
    squares = abs(rows).power(2) if is_sparse(rows) else np.abs(rows) ** 2
    return np.asarray(squares.sum(axis=1)).ravel()


def _squared_distances(left: Array, right: Array) -> tuple[NDArray[Any], NDArray[Any]]:
    """By inner products; and the sums of squared lengths, which scale their rounding error."""
    lengths = _squared_norms(left)[:, None] + _squared_norms(right)
    products = left @ right.conj().T
    return lengths - 2 * (products.toarray() if is_sparse(products) else products).real, lengths


class _Points:
    def __init__(self, A: Operator, X: Array) -> None:
        self.A, self.sparse = A, is_sparse(X)
        self.X = X.tocsr() if self.sparse else X
        self.dtype = result_dtype(self.X.dtype, False, FLOAT64)
        self.embedded = lru_cache(maxsize=8)(self._embedded)

    def read(self, rows: Array, columns: slice = slice(None)) -> Array:
        if self.sparse:
            return self.X[rows].astype(self.dtype)
        backend = backend_for(self.X)
        values = backend.run(lambda: self.X[backend.upload(np.atleast_1d(rows)), columns])
        return cpu.backend().cast(on_host(values), self.dtype)

    def centred(self, rows: Rows, columns: slice = slice(None)) -> Array:
        """Moving the origin among the points keeps an offset from swamping their distances."""
        values = self.read(rows, columns)
        return values if self.sparse else values - self.read(0, columns)

    def _embedded(self, key: bytes) -> NDArray[Any]:
        rows = np.frombuffer(key, np.int64)
        parts = cpu.backend().row_chunks(len(rows), 1 if self.sparse else self.A.shape[1])
        return np.concatenate([self.A.apply(self.centred(rows[part])) for part in parts])

    @np.errstate(all="ignore")
    def errors(self, left: Rows, right: Rows, most: int) -> tuple[Rows, Rows, NDArray[Any]]:
        """Up to `most` pairs and their signed errors, with NaN for equal points."""
        shape, n = (len(left), len(right)), self.A.shape[1]
        before, lengths = np.zeros(shape), np.zeros(shape)
        for columns in [slice(None)] if self.sparse else cpu.backend().row_chunks(n, max(shape)):
            part = _squared_distances(self.centred(left, columns), self.centred(right, columns))
            before += part[0]
            lengths += part[1]
        after, _ = _squared_distances(self.embedded(left.tobytes()), self.embedded(right.tobytes()))
        i, j = np.tril_indices(len(left), -1) if left is right else np.indices(shape).reshape(2, -1)
        i, j = i[:most], j[:most]
        errors = after[i, j] / before[i, j] - 1
        reliable = (before[i, j] > np.maximum(_NEAR * lengths[i, j], 1e-280)) & np.isfinite(errors)
        near = np.flatnonzero(~reliable)
        for chunk in cpu.backend().row_chunks(len(near), n):
            errors[near[chunk]] = self._by_differences(left[i[near[chunk]]], right[j[near[chunk]]])
        return left[i], right[j], errors

    def _by_differences(self, first: Rows, second: Rows) -> NDArray[Any]:
        differences = self.read(first) - self.read(second)
        differences = differences.toarray() if self.sparse else differences
        largest = np.abs(differences).max(axis=1, keepdims=True)
        if not np.isfinite(largest).all():
            at = np.argmin(np.isfinite(largest))
            raise ValueError(f"row {second[at]} or {first[at]} of X holds NaN or infinity")
        differences = differences / np.where(largest > 0, largest, 1)
        after = _squared_norms(self.A.apply(differences))
        if not np.isfinite(after).all():
            raise ValueError("A gives NaN or infinity on finite points")
        return np.asarray(after / _squared_norms(differences) - 1)
