"""The map of `fastjl.sketch`."""

from dataclasses import replace

from fastjl.backends.base import Backend
from fastjl.backends.common.dtypes import Array, SparseArray
from fastjl.backends.common.sketch_table import Sketch
from fastjl.maps.base import KernelMap, Map
from fastjl.maps.by_columns import Divisible
from fastjl.maps.sparse_input import add_signed_entries

_COST_PER_ENTRY = 8  # of an entry of a sparse row's column, in elements of a dense row


class Sketching(Divisible, KernelMap):
    table: Sketch

    def __init__(self, table: Sketch) -> None:
        self.table, self.m, self.n = table, table.m, len(table.columns)

    def forward_sparse(self, backend: Backend, x: SparseArray, out: Array) -> None:
        table, first = self.table, self.table.columns.start
        if backend.prefers_used_columns(x, _COST_PER_ENTRY * table.shape.rows):
            add_signed_entries(x, lambda j: table.entries(j + first), table.shape.rows, out)
            out *= table.scale
        else:
            super().forward_sparse(backend, x, out)

    def columns(self, start: int, stop: int) -> Map:
        return Sketching(replace(self.table, columns=self.table.columns[start:stop]))
