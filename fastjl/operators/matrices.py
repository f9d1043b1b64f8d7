"""Maps that multiply by explicit entries: dense, sparse or diagonal."""

from dataclasses import replace
from typing import Any

import numpy as np

from fastjl.backends import tables
from fastjl.backends.base import Backend
from fastjl.backends.dtypes import Array
from fastjl.operators.maps import Map, RealMap
from fastjl.operators.sparse_input import multiply_used_columns
from fastjl.streams import Stream


class Matrix(RealMap):
    def __init__(self, table: tables.Dense | tables.Sparse) -> None:
        self.table, self.m, self.n = table, table.m, len(table.columns)

    def multiply(self, backend: Backend, x: Array, out: Array, adjoint: bool) -> None:
        backend.multiply(self.table, x, out, adjoint)

    def forward_sparse(self, backend: Backend, x: Any, out: Array) -> None:
        table = self.table
        if backend.xp is np and x.nnz * _cost_ratio(table) < x.shape[0] * self.n:
            first = table.columns.start
            multiply_used_columns(x, lambda j: table.entries(j + first), table.per_column, out)
        else:
            super().forward_sparse(backend, x, out)

    def columns(self, start: int, stop: int) -> Map:
        return Matrix(replace(self.table, columns=self.table.columns[start:stop]))


def _cost_ratio(table: tables.Columns) -> int:
    """Roughly, the cost of producing a column anew over that of multiplying by a stored one."""
    if not table.stored:
        return 1
    return 2048 if isinstance(table, tables.RandomDense) else 256


class Signs(RealMap):
    """The diagonal matrix D."""

    def __init__(self, stream: Stream, size: int) -> None:
        self.m = self.n = size
        self.table = tables.Constant(lambda: stream.signs(range(size)))

    def multiply(self, backend: Backend, x: Array, out: Array, adjoint: bool) -> None:
        signs = backend.constant(self.table, out.dtype)
        backend.xp.multiply(backend.cast(x, out.dtype), signs, out=out)
