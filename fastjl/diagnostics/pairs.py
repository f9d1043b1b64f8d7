"""Compares the distances between points with those between their embeddings, a block at a time."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray

from fastjl.array_kinds import is_sparse
from fastjl.backends import backend_for, cpu
from fastjl.backends.common.dtypes import FLOAT64, Array, DType, precision_of, result_dtype
from fastjl.operators.batching import working_dtype
from fastjl.operators.inputs import on_host
from fastjl.operators.operator import Operator

# Inner products lose the distance between points that are this close, relative to their length.
_NEAR = 1e-5
_LEAST_SQUARE = 1e-280  # smaller ones may have lost terms to underflow

Rows = NDArray[np.int64]
Floats = NDArray[np.float64]


class Points:
    """The rows of X, and their embeddings as `A.apply(X, dtype=dtype)` rounds them."""

    def __init__(self, A: Operator, X: Array, dtype: "DType | None") -> None:
        self.A, self.X, self.is_sparse = A, X.tocsr() if is_sparse(X) else X, is_sparse(X)
        self.result_type, self._summed_in = working_dtype(X.dtype, A.dtype.kind == "c", dtype)
        self._recent = lru_cache(maxsize=8)(self._embedded)

    def given(self, rows: Rows, columns: slice = slice(None)) -> Array:
        if self.is_sparse:
            return self.X[rows]
        backend = backend_for(self.X)
        return on_host(backend.run(lambda: self.X[backend.upload(rows), columns]))

    def pieces(self, rows: Rows) -> Iterable[Array]:
        """Those rows in double precision, a range of columns at a time."""
        if self.is_sparse:
            return [_without_empty_columns(_widened(self.given(rows)))]
        ranges = cpu.backend().row_chunks(self.A.shape[1], len(rows))
        return (_widened(self.given(rows, columns)) for columns in ranges)

    def embedded(self, rows: Rows) -> NDArray[Any]:
        return self._recent(rows.tobytes())

    def _embedded(self, key: bytes) -> NDArray[Any]:
        rows = np.frombuffer(key, np.int64)
        chunks = cpu.backend().row_chunks(len(rows), 1 if self.is_sparse else self.A.shape[1])
        parts = (self.given(rows[chunk]) for chunk in chunks)
        return np.concatenate([self.A.apply(part, dtype=self.result_type) for part in parts])

    def error_without_rounding(self, pair: tuple[int, int]) -> float:
        """The embedding of a difference is accurate, however close the two points are."""
        both = _widened(self.given(np.array(pair)))
        difference = both[:1] - both[1:]
        values = difference.data if self.is_sparse else difference
        values /= _lengths(difference)
        (length,) = _lengths(self.A.apply(difference, dtype=precision_of(self._summed_in)))
        return float(length**2 - 1)


class _Squares(NamedTuple):
    """For each pair."""

    distances: Floats
    lengths: Floats  # of both points together, which scale the distance's rounding error
    are_at_origin: NDArray[np.bool_]


class BlockPair:
    """The pairs of a row from `left` and a row from `right`, which may be the same block."""

    def __init__(self, points: Points, left: Rows, right: Rows) -> None:
        blocks = [left] if left is right else [left, right]
        self.points, self.rows, self.left_count = points, np.concatenate(blocks), len(left)
        self.embedded = np.concatenate([points.embedded(block) for block in blocks])

    @np.errstate(all="ignore")
    def errors(self, most: int) -> tuple[Rows, Rows, Floats]:
        """Up to `most` pairs and their signed errors, with NaN for equal points."""
        count, right_count = self.left_count, len(self.rows) - self.left_count
        i, j = (
            np.indices((count, right_count)).reshape(2, -1)
            if right_count
            else np.tril_indices(count, -1)
        )
        i, j = i[:most], j[:most] + (count if right_count else 0)
        errors, is_settled = self._by_inner_products(i, j, None)
        pending, few = np.flatnonzero(~is_settled), count // 2
        # What is left are crowds of close points. Seen from one of their own, they are far apart.
        while len(pending) > few:
            close = i[pending], j[pending]
            errors[pending], is_settled = self._by_inner_products(*close, self._leaders(*close))
            pending = pending[~is_settled]
            if np.count_nonzero(is_settled) <= few:
                break
        for chunk in cpu.backend().row_chunks(len(pending), self._numbers_per_pair):
            errors[pending[chunk]] = self._one_by_one(i[pending[chunk]], j[pending[chunk]])
        return self.rows[i], self.rows[j], errors

    @property
    def _numbers_per_pair(self) -> int:
        (m, n), X = self.points.A.shape, self.points.X
        return 2 * (m + (X.nnz // X.shape[0] if self.points.is_sparse else n))

    def _leaders(self, i: Rows, j: Rows) -> Rows:
        """For each row, the first of those that these pairs link it to."""
        from scipy.sparse.csgraph import connected_components

        links = scipy.sparse.coo_matrix((np.ones(len(i), bool), (i, j)), (len(self.rows),) * 2)
        _, crowds = connected_components(links, directed=False)
        return np.unique(crowds, return_index=True)[1][crowds]

    def _by_inner_products(
        self, i: Rows, j: Rows, origins: Rows | None
    ) -> tuple[Floats, NDArray[np.bool_]]:
        """The errors, and which of them can be trusted. Each row is taken from its origin."""
        is_used = np.zeros(len(self.rows), bool)
        is_used[i] = is_used[j] = True
        places = np.cumsum(is_used) - 1
        split = int(np.count_nonzero(is_used[: self.left_count]))
        layout = places[i], places[j], split, None if origins is None else places[origins[is_used]]
        before = _squares(self.points.pieces(self.rows[is_used]), *layout)
        ranges = cpu.backend().row_chunks(self.embedded.shape[1], len(self.rows))
        after = _squares((_widened(self.embedded[is_used, columns]) for columns in ranges), *layout)
        errors = after.distances / before.distances - 1
        least = np.maximum(_NEAR * np.maximum(before.lengths, after.lengths), _LEAST_SQUARE)
        errors[before.are_at_origin] = np.nan
        return errors, before.are_at_origin | (before.distances > least) & np.isfinite(errors)

    def _one_by_one(self, i: Rows, j: Rows) -> Floats:
        pieces = self.points.pieces(self.rows[np.concatenate([i, j])])
        before = np.hypot.reduce([_lengths(each[: len(i)] - each[len(i) :]) for each in pieces])
        if not np.isfinite(before).all():
            at = np.argmin(np.isfinite(before))
            raise ValueError(
                f"row {self.rows[j[at]]} or {self.rows[i[at]]} of X holds NaN or infinity"
            )
        after = _lengths(_widened(self.embedded[i]) - _widened(self.embedded[j]))
        if not np.isfinite(after).all():
            raise ValueError(f"A gives NaN or infinity on finite points, in {self.embedded.dtype}")
        return np.where(before > 0, (after / before) ** 2 - 1, np.nan)


def _squares(
    pieces: Iterable[Array], i: Rows, j: Rows, split: int, origins: Rows | None
) -> _Squares:
    """The rows before `split` are paired with those after it, or with each other if none is.

    By default the origin is the first row, so that a common offset cannot swamp the distances.
    That would fill sparse rows in, so they stay where they are.
    """
    products: Any = 0
    lengths: Any = 0
    has_moved: Any = False
    for values in pieces:
        if origins is not None or not is_sparse(values):
            values = values - values[slice(1) if origins is None else origins]
        second = split if split < values.shape[0] else 0
        product = values[:split] @ values[second:].conj().T
        products = products + (product.toarray() if is_sparse(product) else product).real
        squares = _squared_norms(values)
        is_nonzero = squares != 0
        is_nonzero[~is_nonzero] = _row_sums(values[~is_nonzero] != 0) > 0  # squares may underflow
        lengths, has_moved = lengths + squares, has_moved | is_nonzero
    both = lengths[i] + lengths[j]
    return _Squares(both - 2 * products[i, j - second], both, ~(has_moved[i] | has_moved[j]))


def _widened(values: Array) -> Array:
    dtype = result_dtype(values.dtype, False, FLOAT64)
    if not is_sparse(values):
        return cpu.backend().cast(values, dtype)
    values = values.astype(dtype)
    values.sum_duplicates()  # or SciPy's arithmetic would take memory for every column
    return values


def _without_empty_columns(rows: Array) -> Array:
    """So that its transpose, which has an entry for each column, follows the non-zeros too."""
    if rows.shape[1] <= 16 * rows.nnz:
        return rows
    used, indices = np.unique(rows.indices, return_inverse=True)
    return type(rows)((rows.data, indices, rows.indptr), (rows.shape[0], max(1, len(used))))


def _row_sums(values: Array) -> NDArray[Any]:
    return np.asarray(values.sum(axis=1)).ravel()


def _squared_norms(rows: Array) -> Floats:
    if is_sparse(rows):
        return _row_sums(abs(rows).power(2))
    return np.einsum("ij,ij->i", rows, rows.conj()).real


def _lengths(rows: Array) -> Floats:
    """BLAS scales each row as it goes, so that no square overflows or underflows."""
    each = np.split(rows.data, rows.indptr[1:-1]) if is_sparse(rows) else rows
    return np.array([scipy.linalg.norm(row, check_finite=False) for row in each], float)
