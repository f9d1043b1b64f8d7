"""Multiplies SciPy sparse rows by only those columns of a matrix that they touch, in NumPy."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array, DType, SparseArray, precision_of
from fastjl.backends.common.sketch_table import Sketch

_CHUNK_ENTRIES = 2**18  # stays in the cache


def multiply(table: tables.Table, x: SparseArray, out: Array) -> bool:
    """As `Backend.multiply_sparse`."""

    def pays(cost_per_entry: int) -> bool:
        """The unit is the cost of one element of a dense row."""
        return bool(x.nnz * cost_per_entry < x.shape[0] * x.shape[1])

    match table:
        case Sketch(shape, columns=columns) if pays(8 * shape.rows):
            _add_signed_entries(x, lambda j: table.entries(j + columns.start), shape.rows, out)
            out *= table.scale
        case tables.Sampling("hadamard") if len(table.blocks) == 1 and pays(table.m):
            _multiply_used(x, _HadamardColumns(table, precision_of(out.dtype)), table.m, out)
        case tables.Dense(_, columns) | tables.Sparse(_, columns) if pays(_cost_ratio(table)):
            _multiply_used(x, lambda j: table.entries(j + columns.start), table.per_column, out)
        case _:
            return False
    return True


def _cost_ratio(table: tables.Columns) -> int:
    """Roughly, the cost of producing a column anew over that of multiplying by a stored one."""
    if not table.stored:
        return 1
    return 2048 if isinstance(table, tables.RandomDense) else 256


class _Chunk(NamedTuple):
    """Some neighbouring stored entries of a CSR matrix."""

    entries: slice
    rows: slice  # those that they lie in
    starts: NDArray[Any]  # of those rows, within the chunk


def _chunks(x: SparseArray, per_column: int) -> Iterator[_Chunk]:
    step = max(1, _CHUNK_ENTRIES // per_column)
    for first in range(0, x.nnz, step):
        last = min(x.nnz, first + step)
        top = np.searchsorted(x.indptr, first, side="right") - 1
        bottom = np.searchsorted(x.indptr, last, side="left")
        starts = np.clip(x.indptr[top : bottom + 1], first, last) - first
        yield _Chunk(slice(first, last), slice(top, bottom), starts)


def _multiply_used(
    x: SparseArray, columns: Callable[[NDArray[np.int64]], Array], per_column: int, out: Array
) -> None:
    """out = x @ matrix.T, where columns(j) gives the matrix's columns j as rows."""
    from scipy.sparse import csr_array, issparse

    out[...] = 0
    for chunk in _chunks(x, per_column):
        used, positions = np.unique(x.indices[chunk.entries], return_inverse=True)
        rows = out[chunk.rows]
        held = csr_array((x.data[chunk.entries], positions, chunk.starts), (len(rows), len(used)))
        product = held @ columns(used.astype(np.int64))
        if issparse(product):
            product = product.tocoo()
            rows[product.row, product.col] += product.data
        else:
            rows += product


def _add_signed_entries(
    x: SparseArray,
    entries: Callable[[NDArray[np.int64]], tuple[NDArray[Any], NDArray[Any]]],
    per_column: int,
    out: Array,
) -> None:
    """The same, where entries(j) gives the outputs and signs of columns j: a row for each."""
    out[...] = 0
    m = out.shape[1]
    for chunk in _chunks(x, per_column):
        outputs, signs = entries(x.indices[chunk.entries].astype(np.int64))
        rows = out[chunk.rows]
        places = outputs + np.repeat(np.arange(0, rows.size, m), np.diff(chunk.starts))[:, None]
        terms = signs * x.data[chunk.entries, None]
        components = [(rows.real, terms.real)] + [(rows.imag, terms.imag)] * (
            terms.dtype.kind == "c"
        )
        for total, component in components:
            total += np.bincount(places.ravel(), component.ravel(), rows.size).reshape(rows.shape)


class _HadamardColumns:
    """Columns of a sampled Hadamard matrix, at a few word operations per 64 entries.

    Entry (k, j) has the sign of the parity of k & j, which is linear in j's bits. So a column's
    packed signs are the exclusive or of one table row for each byte of j.
    """

    def __init__(self, table: tables.Sampling, dtype: DType) -> None:
        self.table = table
        self.byte_tables = table.derived("byte tables", _byte_tables)
        bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
        self.values = np.where(bits, -table.scale, table.scale).astype(dtype)

    def __call__(self, indices: NDArray[np.int64]) -> NDArray[Any]:
        assert self.table.signs is not None
        columns = indices + self.table.columns.start
        negated = (self.table.signs.signs(columns) >> 1).view(np.uint8)  # -1 gives all ones
        packed = negated[:, None]
        for place, byte_table in enumerate(self.byte_tables):
            packed = packed ^ byte_table.take(columns >> 8 * place & 255, axis=0)
        return self.values.take(packed, axis=0).reshape(len(columns), -1)[:, : self.table.m]


def _byte_tables(table: tables.Sampling) -> list[NDArray[np.uint8]]:
    result = []
    for place in range(0, table.size.bit_length(), 8):
        combined = np.zeros((1, -(-table.m // 8)), np.uint8)
        for bit in range(place, place + 8):
            plane = np.packbits((table.rows() >> bit & 1).astype(np.uint8))
            combined = np.concatenate([combined, combined ^ plane])
        result.append(combined)
    return result
