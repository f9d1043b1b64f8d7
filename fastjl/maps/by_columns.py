"""Multiplies `Parts` by a map whose ranges of columns cost only their own length."""

from abc import abstractmethod
from collections.abc import Iterable
from weakref import WeakValueDictionary

import numpy as np

from fastjl.backends.base import Backend, Kernel, Prepared
from fastjl.backends.common.dtypes import Array, DType
from fastjl.backends.common.forms import ArrayForm, flattened, has_flat_rows
from fastjl.backends.common.plans import planned
from fastjl.backends.common.tables import Table
from fastjl.maps.base import Map
from fastjl.maps.parts import Parts


class Divisible(Map):
    """Its kernel reads the parts that it can. Each other is taken with that part's own columns."""

    table: Table

    @property
    def columns_at_once(self) -> int:
        return 1

    @abstractmethod
    def columns(self, start: int, stop: int) -> Map: ...

    def _parts_kernel(self, backend: Backend, dtype: DType) -> Kernel | None:
        """None spares the tables of the whole map where no kernel could read parts with them."""
        return backend.kernel(self.table, dtype)

    def _real_parts_kernel(self, backend: Backend, dtype: DType) -> Kernel | None:
        return None if dtype.kind == "c" else self._parts_kernel(backend, dtype)

    def _keeps_tables(self, backend: Backend) -> bool:
        return True

    def forward_parts(self, backend: Backend, parts: Parts, out: Array) -> None:
        kernel = self._real_parts_kernel(backend, out.dtype)
        together, apart = [], {}
        for columns, array in zip(parts.columns, parts.arrays, strict=True):
            if kernel and kernel.reads_part(array):
                together.append((columns.start, array))
            else:
                apart[columns] = array
        if kernel and together:
            kernel.forward_parts(together, out)
        else:
            out[...] = 0
        if apart:
            maps: Iterable[Map] = (self.columns(each.start, each.stop) for each in apart)
            if self._keeps_tables(backend):  # otherwise one at a time
                maps = planned(self._shared_columns, tuple(apart), key=self.table)
            _add_each(backend, maps, apart.values(), out)

    def _shared_columns(self, layout: tuple[range, ...]) -> list[Map]:
        """Calls on the same parts share these maps, and so their tables, whatever their batch."""
        in_use = self.table.derived("columns in use", lambda _: WeakValueDictionary[range, Map]())
        return [in_use.setdefault(each, self.columns(each.start, each.stop)) for each in layout]

    def prepare_parts(
        self, backend: Backend, parts: tuple[ArrayForm, ...], out: ArrayForm
    ) -> Prepared | None:
        kernel = self._real_parts_kernel(backend, out.dtype)
        return kernel.prepare_parts(parts, out) if kernel else None


def _add_each(backend: Backend, maps: Iterable[Map], arrays: Iterable[Array], out: Array) -> None:
    total = out.astype(np.result_type(out.dtype, np.float64))
    for linear, array in zip(maps, arrays, strict=True):
        if has_flat_rows(array):
            total += linear.applied(backend, flattened(array), out)
            continue
        for rows in backend.row_chunks(len(out), linear.n):  # flattening copies
            total[rows] += linear.applied(backend, flattened(array[rows]), out)
    out[...] = total
