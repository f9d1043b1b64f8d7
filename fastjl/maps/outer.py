"""The map of `fastjl.outer_sketch`, up to its fold: the diagonal blocks of S G L^T."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from fastjl.backends import cpu
from fastjl.backends.base import Backend, OnArrays
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array, DType, precision_of
from fastjl.backends.common.forms import ArrayForm, Form, Parts
from fastjl.backends.steps import Step
from fastjl.maps.base import DenseMap, Map, by_components, plan_points


def _along_last_axis(backend: Backend, linear: Map, adjoint: bool = False) -> OnArrays:
    plan = partial(linear.plan, backend, adjoint=adjoint)
    return backend.for_arrays(partial(plan_points, backend, plan))


class DiagonalBlocks(DenseMap):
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

    def plan(self, backend: Backend, given: Form, out: ArrayForm, adjoint: bool) -> Step:
        """It also takes G = left^T right as its factors, of shape (points, terms, side)."""
        if not isinstance(given, Parts) or given.role == "joined":
            return super().plan(backend, given, out, adjoint)
        xp, real = backend.xp, precision_of(out.dtype)
        sides = [(_along_last_axis(backend, side), side.m) for side in (self.left, self.right)]

        def embedded(x: Array, side: int) -> Array:
            if side == 0 and given.role == "embedded left":
                return x
            sides[side][0](x, result := xp.empty((*x.shape[:2], sides[side][1]), real))
            return result

        def of_real(left: Array, right: Array, out: Array) -> Array:
            if not left.shape[1]:
                out[...] = 0
            for points, terms in self._chunks(backend, len(out), left.shape[1]):
                pair = embedded(left[points, terms], 0), embedded(right[points, terms], 1)
                short, long = pair[::-1] if self.is_transposed else pair
                self._add_blocks(backend, short, long, out[points], adds=terms.start > 0)
            return out

        def of_complex(factors: list[Array], out: Array) -> None:
            lefts, rights = (
                [(x.real, 1), (x.imag, 1j)] if x.dtype.kind == "c" else [(x, 1)] for x in factors
            )
            out[...] = sum(
                of_real(a, b, xp.empty(out.shape, real)) * (i * j)
                for a, i in lefts
                for b, j in rights
            )

        multiply = of_complex if out.dtype.kind == "c" else lambda x, out: of_real(x[0], x[1], out)
        return backend.on_arrays(multiply, given, out)

    def plan_dense(self, backend: Backend, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        """G is a sum of outer products too: of unit vectors on its short side, and its slices."""
        dtype, long_side = precision_of(out.dtype), _along_last_axis(backend, self._long, adjoint)
        units = self.table.derived((backend, dtype), self._embedded_units, backend, dtype)
        product = partial(
            self._pull_back if adjoint else self._push_forward, backend, long_side, units
        )

        def multiply(x: Array, out: Array) -> None:
            for points in backend.row_chunks(len(x), self.n + self.m):
                target = out[points]
                result = (
                    target if target.flags.c_contiguous else backend.xp.empty(target.shape, dtype)
                )
                product(x[points], result)
                if result is not target:
                    target[...] = result

        return by_components(partial(backend.on_arrays, multiply), given, out)

    def _push_forward(
        self, backend: Backend, embed: OnArrays, units: Array, x: Array, out: Array
    ) -> None:
        slices = self._as_slices(x)
        for points, terms in self._chunks(backend, len(x), self._short.n):
            given = slices[points, terms]
            embed(given, long := backend.xp.empty((*given.shape[:2], self._long.m), out.dtype))
            short = backend.xp.broadcast_to(units[terms], (len(long), *units[terms].shape))
            self._add_blocks(backend, short, long, out[points], adds=terms.start > 0)

    def _pull_back(
        self, backend: Backend, pull: OnArrays, units: Array, y: Array, out: Array
    ) -> None:
        xp, slices = backend.xp, self._as_slices(out)
        blocks = self._as_blocks(xp.array(backend.cast(y, out.dtype), order="C"))
        for points, terms in self._chunks(backend, len(y), self._short.n):
            target = slices[points, terms]
            short = xp.broadcast_to(units[terms], (len(target), *units[terms].shape))
            long = xp.empty((*target.shape[:2], self._long.m), out.dtype)
            stacks = self._by_block(short), blocks[points], self._by_block(long)
            backend.multiply_stacks(*stacks, self.scale, False)
            pull(long, pulled := xp.empty(target.shape, out.dtype))
            target[...] = pulled

    def _add_blocks(
        self, backend: Backend, short: Array, long: Array, out: Array, adds: bool
    ) -> None:
        factors = self._by_block(short).swapaxes(2, 3), self._by_block(long)
        backend.multiply_stacks(*factors, self._as_blocks(out), self.scale, adds)

    def _chunks(self, backend: Backend, points: int, terms: int) -> Iterator[tuple[slice, slice]]:
        """Whole points where they fit a work array, and otherwise some terms of one."""
        per_term = self.left.m + self.right.m
        for some_points in backend.row_chunks(points, max(1, terms) * per_term):
            yield from ((some_points, some) for some in backend.row_chunks(terms, per_term))

    def _embedded_units(self, _: tables.Table, backend: Backend, dtype: DType) -> Array:
        """The short side's matrix, transposed."""
        short, matrix = self._short, np.empty((self._short.n, self._short.m), dtype)
        embed = _along_last_axis(cpu.backend(), short)
        for rows in cpu.backend().row_chunks(short.n, short.n):
            embed(np.eye(rows.stop - rows.start, short.n, rows.start, dtype), matrix[rows])
        return backend.upload(matrix)

    def _as_slices(self, flat: Array) -> Array:
        matrices = flat.reshape(len(flat), self.left.n, self.right.n)
        return matrices.swapaxes(1, 2) if self.is_transposed else matrices

    def _as_blocks(self, flat: Array) -> Array:
        return flat.reshape(len(flat), self.count, self._short.m // self.count, -1)

    def _by_block(self, embedded: Array) -> Array:
        """From (points, terms, width) to (points, blocks, terms, a block's width)."""
        return embedded.reshape(*embedded.shape[:2], self.count, -1).swapaxes(1, 2)
