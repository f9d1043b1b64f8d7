"""Multiplies SciPy sparse rows by only those columns of a matrix that they touch, in NumPy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, issparse

from fastjl.backends.common import tables
from fastjl.backends.common.bits import parity
from fastjl.backends.common.dtypes import Array, SparseArray
from fastjl.backends.common.sketch_table import Sketch

_CHUNK_ENTRIES = 2**18  # of the matrix, at a time
_SPARSEST_MADE_DENSE = 1 / 256

_Covered = Sketch | tables.Sampling | tables.Dense | tables.Sparse


def multiply(table: tables.Table, x: SparseArray, out: Array) -> bool:
    """As `Backend.multiply_sparse`."""
    if not isinstance(table, _Covered) or x.nnz >= _SPARSEST_MADE_DENSE * x.shape[0] * x.shape[1]:
        return False
    if isinstance(table, tables.Sampling) and (table.basis != "hadamard" or len(table.blocks) > 1):
        return False
    per_column = table.shape.rows if isinstance(table, Sketch) else getattr(table, "width", table.m)
    out[...], step = 0, max(1, _CHUNK_ENTRIES // per_column)
    for first in range(0, x.nnz, step):
        last = min(x.nnz, first + step)
        top, bottom = np.searchsorted(x.indptr, first, "right") - 1, np.searchsorted(x.indptr, last)
        starts = np.clip(x.indptr[top : bottom + 1], first, last) - first
        used, places = np.unique(x.indices[first:last], return_inverse=True)
        held = csr_array((x.data[first:last], places, starts), (bottom - top, len(used)))
        product = held @ _columns(table, used.astype(np.int64) + table.columns.start)
        if issparse(product):
            product = product.tocoo()
            out[top + product.row, product.col] += product.data
        else:
            out[top:bottom] += product
    return True


def _columns(table: _Covered, columns: NDArray[np.int64]) -> Any:
    """As the rows of an array."""
    if isinstance(table, Sketch):
        outputs, signs = table.entries(columns)
        starts = np.arange(len(columns) + 1) * table.shape.rows
        return csr_array(
            (table.scale * signs.ravel(), outputs.ravel(), starts), (len(columns), table.m)
        )
    if isinstance(table, tables.Sampling):
        assert table.signs
        scales = table.scale * table.signs.signs(columns)[:, None]
        return np.where(parity(columns[:, None] & table.rows()), -scales, scales)
    return table.entries(columns)
