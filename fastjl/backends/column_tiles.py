"""Multiplies by a matrix of explicit entries, a range of its columns at a time."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from fastjl.backends.base import Backend, Kernel, OnArrays
from fastjl.backends.common.dtypes import Array, DType
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.common.tables import Columns
from fastjl.backends.steps import Step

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

    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        backend, table, dtype = self.backend, self.table, out.dtype
        tiles = [slice(first, first + self.starts.step) for first in self.starts]

        def product_of(columns: range) -> OnArrays:
            built = table.derived if table.stored else lambda _, build, *rest: build(table, *rest)
            kernel: Kernel = built(columns, self.build, columns, dtype)
            return backend.for_arrays(partial(kernel.plan, adjoint=adjoint))

        product = cache(product_of) if table.stored else product_of

        def forward(x: Array, out: Array) -> None:
            is_long = len(tiles) > _MOST_TILES_PER_SUM
            total = backend.xp.zeros(out.shape, np.float64) if is_long else out
            term = backend.xp.empty(out.shape, dtype)
            for held in tiles:
                is_first = held.start == 0 and not is_long
                product(table.columns[held])(x[:, held], out if is_first else term)
                if not is_first:
                    total += term
            if is_long:
                out[...] = total

        def backward(y: Array, out: Array) -> None:
            for held in tiles:
                product(table.columns[held])(y, out[:, held])

        return backend.on_arrays(backward if adjoint else forward, given, out)
