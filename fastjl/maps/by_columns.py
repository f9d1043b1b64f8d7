"""Multiplies `Parts` by a map whose ranges of columns cost only their own length."""

from abc import abstractmethod
from collections.abc import Iterable

import numpy as np

from fastjl.backends.base import Backend, PartsKernel
from fastjl.backends.dtypes import Array, DType
from fastjl.maps.base import Map
from fastjl.maps.parts import Parts, flattened, has_flat_rows

_MOST_LAYOUTS = 4  # ways to cut the columns whose tables are kept


class Divisible(Map):
    """A map that takes each part with that part's own columns, and adds up."""

    def __init__(self) -> None:
        self._layouts: dict[tuple[range, ...], list[Map]] = {}

    @property
    def columns_at_once(self) -> int:
        return 1

    @abstractmethod
    def columns(self, start: int, stop: int) -> Map: ...

    def _parts_kernel(self, backend: Backend, dtype: DType) -> PartsKernel | None:
        """A kernel for all parts at once, where there is one."""
        return None

    def _keeps_tables(self, backend: Backend) -> bool:
        return True

    def forward_parts(self, backend: Backend, parts: Parts, out: Array) -> None:
        kernel = self._parts_kernel(backend, out.dtype) if out.dtype.kind != "c" else None
        together, apart = [], {}
        for columns, array in zip(parts.columns, parts.arrays, strict=True):
            if kernel and has_flat_rows(array):
                together.append((columns.start, array.reshape(len(out), -1)))
            else:
                apart[columns] = array
        if kernel and together:
            kernel.forward_parts(together, out)
        else:
            out[...] = 0
        if apart:
            maps = self._maps_of(backend, tuple(apart))
            # A CUDA graph must hold these maps itself, because another layout may displace them.
            backend.run(_add_each, backend, maps, apart.values(), out, reading=maps)

    def _maps_of(self, backend: Backend, layout: tuple[range, ...]) -> Iterable[Map]:
        maps = (self.columns(columns.start, columns.stop) for columns in layout)
        if not self._keeps_tables(backend):
            return maps  # one at a time
        if (kept := self._layouts.get(layout)) is None:
            if len(self._layouts) >= _MOST_LAYOUTS:
                self._layouts.clear()
            kept = self._layouts[layout] = list(maps)
        return kept


def _add_each(backend: Backend, maps: Iterable[Map], arrays: Iterable[Array], out: Array) -> None:
    total = out.astype(np.result_type(out.dtype, np.float64))
    for linear, array in zip(maps, arrays, strict=True):
        if has_flat_rows(array):
            total += linear.applied(backend, flattened(array), out)
            continue
        for rows in backend.row_chunks(len(out), linear.n):  # flattening copies
            total[rows] += linear.applied(backend, flattened(array[rows]), out)
    out[...] = total
