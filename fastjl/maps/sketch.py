"""The map of `fastjl.sketch`."""

from dataclasses import replace

from fastjl.backends.base import Backend, PartsKernel
from fastjl.backends.dtypes import Array, DType, SparseArray
from fastjl.backends.repeats import Repeat, Repeats
from fastjl.backends.sketch_table import Sketch
from fastjl.maps.base import Map, RealMap
from fastjl.maps.by_columns import Divisible
from fastjl.maps.sparse_input import add_signed_entries

_COST_PER_ENTRY = 8  # of an entry of a sparse row's column, in elements of a dense row


class Sketching(Divisible, RealMap):
    def __init__(self, table: Sketch) -> None:
        super().__init__()
        self.table, self.m, self.n = table, table.m, len(table.columns)
        self.repeats = Repeats()

    def multiply(self, backend: Backend, x: Array, out: Array, adjoint: bool) -> None:
        kernel = backend.sketching(self.table, out.dtype)
        (kernel.adjoint if adjoint else kernel.forward)(x, out)

    def forward_vector(self, backend: Backend, x: Array, out: Array) -> None:
        if x.dtype.kind == "c":
            super().forward_vector(backend, x, out)
        else:
            backend.sketch_vector(self.table, x, out)

    def forward_sparse(self, backend: Backend, x: SparseArray, out: Array) -> None:
        table, first = self.table, self.table.columns.start
        if backend.prefers_used_columns(x, _COST_PER_ENTRY * table.shape.rows):
            add_signed_entries(x, lambda j: table.entries(j + first), table.shape.rows, out)
            out *= table.scale
        else:
            super().forward_sparse(backend, x, out)

    def repeatable(self, backend: Backend, x: Array, out: Array, result: Array) -> Repeat | None:
        return backend.repeatable(backend.sketching(self.table, out.dtype), x, out, result)

    def columns(self, start: int, stop: int) -> Map:
        return Sketching(replace(self.table, columns=self.table.columns[start:stop]))

    def _parts_kernel(self, backend: Backend, dtype: DType) -> PartsKernel | None:
        return backend.parts_kernel(self.table, dtype)
