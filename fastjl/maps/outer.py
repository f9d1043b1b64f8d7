"""The map of `fastjl.outer_sketch`, up to its fold: the diagonal blocks of S G L^T."""

import math
from collections.abc import Iterator

import numpy as np

from fastjl.backends import cpu
from fastjl.backends.base import Backend
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array, DType
from fastjl.maps.base import Map, RealMap


class Identity(RealMap):
    def __init__(self, size: int) -> None:
        self.m = self.n = size

    def multiply(self, backend: Backend, x: Array, out: Array, adjoint: bool) -> None:
        out[...] = backend.cast(x, out.dtype)


class DiagonalBlocks(RealMap):
    """Embeds both sides of a matrix G, and keeps `count` blocks on the diagonal, one after another.

    The input is G, flattened. `left` embeds its columns and `right` its rows. Within a block, the
    shorter side of G comes first, so that the kernels' vectors run along the longer one.
    """

    table: tables.Table

    def __init__(self, left: Map, right: Map, count: int) -> None:
        self.left, self.right, self.count, self.table = left, right, count, tables.Table()
        self.m, self.n = left.m * right.m // count, left.n * right.n
        self.is_transposed, self.scale = left.n > right.n, math.sqrt(count)
        self._short, self._long = (right, left) if self.is_transposed else (left, right)

    def forward_outer(
        self, backend: Backend, left: Array, right: Array, out: Array, is_embedded: bool = False
    ) -> None:
        """`forward` for G = left^T right, from real factors of shape (points, terms, side).

        With `is_embedded`, `left` has already been through its map.
        """
        for points, terms in self._chunks(backend, len(out), left.shape[1]):
            first, second = left[points, terms], right[points, terms]
            first = first if is_embedded else _applied(backend, self.left, first, out.dtype)
            second = _applied(backend, self.right, second, out.dtype)
            short, long = (second, first) if self.is_transposed else (first, second)
            self._add_blocks(backend, short, long, out[points], adds=terms.start > 0)

    def multiply(self, backend: Backend, x: Array, out: Array, adjoint: bool) -> None:
        """G is a sum of outer products too: of unit vectors on its short side, and its slices."""
        units = self.table.derived((backend, out.dtype), self._embedded_units, backend, out.dtype)
        for points in backend.row_chunks(len(x), self.n + self.m):
            given, target = x[points], out[points]
            result = (
                target if target.flags.c_contiguous else backend.xp.empty_like(target, order="C")
            )
            (self._pull_back if adjoint else self._push_forward)(backend, units, given, result)
            if result is not target:
                target[...] = result

    def _push_forward(self, backend: Backend, units: Array, x: Array, out: Array) -> None:
        slices = self._as_slices(x)
        for points, terms in self._chunks(backend, len(x), self._short.n):
            long = _applied(backend, self._long, slices[points, terms], out.dtype)
            short = backend.xp.broadcast_to(units[terms], (len(long), *units[terms].shape))
            self._add_blocks(backend, short, long, out[points], adds=terms.start > 0)

    def _pull_back(self, backend: Backend, units: Array, y: Array, out: Array) -> None:
        xp, slices = backend.xp, self._as_slices(out)
        blocks = self._as_blocks(xp.array(backend.cast(y, out.dtype), order="C"))
        for points, terms in self._chunks(backend, len(y), self._short.n):
            target = slices[points, terms]
            short = xp.broadcast_to(units[terms], (len(target), *units[terms].shape))
            long = xp.empty((*target.shape[:2], self._long.m), out.dtype)
            stacks = self._by_block(short), blocks[points], self._by_block(long)
            backend.multiply_stacks(*stacks, self.scale, False)
            pulled = xp.empty(target.shape, out.dtype)
            self._long.adjoint(backend, _as_rows(long), _as_rows(pulled))
            target[...] = pulled

    def _add_blocks(
        self, backend: Backend, short: Array, long: Array, out: Array, adds: bool
    ) -> None:
        factors = self._by_block(short).swapaxes(2, 3), self._by_block(long)
        backend.multiply_stacks(*factors, self._as_blocks(out), self.scale, adds)

    def _chunks(self, backend: Backend, points: int, terms: int) -> Iterator[tuple[slice, slice]]:
        """Whole points where they fit a work array, and otherwise some terms of one."""
        per_term = self.left.m + self.right.m
        for some_points in backend.row_chunks(points, terms * per_term):
            yield from ((some_points, some) for some in backend.row_chunks(terms, per_term))

    def _embedded_units(self, _: tables.Table, backend: Backend, dtype: DType) -> Array:
        """The short side's matrix, transposed."""
        short, matrix = self._short, np.empty((self._short.n, self._short.m), dtype)
        for rows in cpu.backend().row_chunks(short.n, short.n):
            units = np.eye(rows.stop - rows.start, short.n, rows.start, dtype)
            short.forward(cpu.backend(), units, matrix[rows])
        return backend.upload(matrix)

    def _as_slices(self, flat: Array) -> Array:
        matrices = flat.reshape(len(flat), self.left.n, self.right.n)
        return matrices.swapaxes(1, 2) if self.is_transposed else matrices

    def _as_blocks(self, flat: Array) -> Array:
        return flat.reshape(len(flat), self.count, self._short.m // self.count, -1)

    def _by_block(self, embedded: Array) -> Array:
        """From (points, terms, width) to (points, blocks, terms, a block's width)."""
        return embedded.reshape(*embedded.shape[:2], self.count, -1).swapaxes(1, 2)


def _as_rows(x: Array) -> Array:
    return x.reshape(-1, x.shape[-1])


def _applied(backend: Backend, linear: Map, x: Array, dtype: DType) -> Array:
    """Along the last of three axes. Reshaping may copy, so it takes a few points at a time."""
    out = backend.xp.empty((*x.shape[:2], linear.m), dtype)
    is_matrix = 1 in x.shape[:2] or x.strides[0] == x.shape[1] * x.strides[1]
    everything = [slice(None)]
    for points in everything if is_matrix else backend.row_chunks(len(x), x[0].size):
        linear.forward(backend, _as_rows(x[points]), _as_rows(out[points]))
    return out
