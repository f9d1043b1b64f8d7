"""Multiplies SciPy sparse rows on the compiled kernel, whose work follows their non-zeros."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl._native import ColumnProduct, Engine
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array, DType, SparseArray, precision_of
from fastjl.backends.common.sketch_table import Sketch

Covered = Sketch | tables.Sampling | tables.SparseSigns | tables.Dense
DenseEntries = Callable[[tables.Dense, range, DType], NDArray[Any]]


def covered(table: tables.Table, x: SparseArray) -> Covered | None:
    """The table, if the kernel can make its columns."""
    match table:
        case Sketch() | tables.SparseSigns():
            return table
        case tables.Sampling("hadamard") if len(table.blocks) == 1:
            return table
        # A few entries do not repay storing all the columns.
        case tables.Dense() if table.stored and 16 * x.nnz >= len(table.columns):
            return table
    return None


def is_faster_than_dense(table: Covered, x: SparseArray) -> bool:
    return bool(x.nnz < _even_density(table, precision_of(x.dtype)) * x.shape[0] * x.shape[1])


def _even_density(table: Covered, dtype: DType) -> float:
    """Where making the rows dense takes as long, as fitted to the benchmark "densities".

    It ignores the thread count, which must not change the bits of a result.
    """
    match table:
        case Sketch():
            return (0.2 + dtype.itemsize / 8) / table.shape.rows
        case tables.SparseSigns():
            return 0.7 * dtype.itemsize / table.width
        case tables.Sampling():
            return 17 / table.m
    return 0.1 + 10 / table.m


def multiply(
    engine: Engine, table: Covered, dense_entries: DenseEntries, x: SparseArray, out: Array
) -> None:
    dtype = precision_of(out.dtype)
    product = table.derived((engine, "columns"), _new_product, engine, dense_entries, dtype)
    product.forward(x.indptr, x.indices, x.data.real, out.real)
    if x.dtype.kind == "c":
        product.forward(x.indptr, x.indices, x.data.imag, out.imag)


def _new_product(
    table: Covered, engine: Engine, dense_entries: DenseEntries, dtype: DType
) -> ColumnProduct:
    product = ColumnProduct(engine, table.m, table.columns.start, table.columns.stop)
    match table:
        case Sketch():
            draw = table.draw()
            contents = draw.sources, draw.members.ravel(), draw.records.identity
            product.use_sketch(table.shape.lanes, *contents)
        case tables.Sampling():
            assert table.signs
            product.use_hadamard(table.rows(), table.scale, table.signs.identity)
        case tables.SparseSigns():
            product.use_sparse_signs(table.width, table.stream.identity)
        case tables.Dense():
            product.use_stored(np.ascontiguousarray(dense_entries(table, table.columns, dtype)))
    return product
