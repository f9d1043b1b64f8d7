"""Multiplies by a matrix of explicit entries, a range of its columns at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fastjl.backends.base import Backend, Kernel
from fastjl.backends.common.dtypes import Array, DType
from fastjl.backends.common.tables import Columns

Build = Callable[[Any, range, DType], Kernel]  # makes the kernel for some of a table's columns

_MOST_TILES_PER_SUM = 256  # beyond this, a running sum in float32 loses too much


def in_tiles(backend: Backend, table: Columns, dtype: DType, build: Build, step: int = 0) -> Kernel:
    """A kernel that takes `step` columns at a time, or by default the table's `tile_columns`."""
    step = step or table.tile_columns
    if table.stored and len(table.columns) <= step:
        return build(table, table.columns, dtype)
    return _ColumnTiles(backend, table, build, step)


class _ColumnTiles(Kernel):
    def __init__(self, backend: Backend, table: Columns, build: Build, step: int) -> None:
        self.backend, self.build = backend, build
        # Copy the table: the original caches this kernel, so sharing it would form a reference
        # cycle.
        self.table = replace(table)
        self.starts = range(0, len(table.columns), step)

    def _tiles(self) -> Iterator[slice]:
        return (slice(first, first + self.starts.step) for first in self.starts)

    def _kernel(self, held: slice, dtype: DType) -> Kernel:
        columns = self.table.columns[held]
        if self.table.stored:
            return self.table.derived(columns, self.build, columns, dtype)
        return self.build(self.table, columns, dtype)

    def forward(self, x: Array, out: Array) -> None:
        xp, total, partial = self.backend.xp, out, None
        if len(self.starts) > _MOST_TILES_PER_SUM:
            total = xp.zeros(out.shape, np.float64)
        for held in self._tiles():
            if held.start == 0 and total is out:
                self._kernel(held, out.dtype).forward(x[:, held], out)
            else:
                partial = xp.empty(out.shape, out.dtype) if partial is None else partial
                self._kernel(held, out.dtype).forward(x[:, held], partial)
                total += partial
        if total is not out:
            out[...] = total

    def adjoint(self, y: Array, out: Array) -> None:
        for held in self._tiles():
            self._kernel(held, out.dtype).adjoint(y, out[:, held])
