"""The map of a table, whose kernel the back end has."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache, partial
from itertools import accumulate, pairwise
from typing import cast
from weakref import WeakValueDictionary

import numpy as np

from fastjl.array_kinds import is_sparse
from fastjl.backends.base import Backend, OnArrays
from fastjl.backends.common.dtypes import FLOAT32, Array, DType, SparseArray, precision_of
from fastjl.backends.common.forms import ArrayForm, Form, Parts, SparseForm, address_of
from fastjl.backends.common.tables import Columns, Divisible, Table
from fastjl.backends.steps import Step, by_rows
from fastjl.maps.algebra import Padding, Product
from fastjl.maps.base import DenseMap, Map, by_components


class Leaf(DenseMap):
    table: Table

    def __init__(self, table: Table) -> None:
        self.table, (self.m, self.n), self.works_in_place = table, table.sides, table.works_in_place

    def can_round(self, backend: Backend) -> bool:
        return self.table.can_round and backend.kernel(self.table, FLOAT32).can_round

    def writes_columns(self, backend: Backend, dtype: DType) -> bool:
        return backend.kernel(self.table, dtype).writes_columns

    @property
    def columns_at_once(self) -> int:
        return self.table.columns_at_once if isinstance(self.table, Divisible) else self.n

    def columns(self, start: int, stop: int) -> Map | None:
        if not isinstance(whole := self.table, Divisible):
            return None
        table = replace(whole, columns=whole.columns[start:stop])  # type: ignore[call-arg]
        part, first = type(self)(table), table.first_output - whole.first_output
        return part if part.m == self.m else Product(Padding(self.m, first, first + part.m), part)

    def plan_dense(self, backend: Backend, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        kernel = backend.kernel(self.table, precision_of(out.dtype))
        return by_components(partial(kernel.plan, adjoint=adjoint), given, out)

    def plan(self, backend: Backend, given: Form, out: ArrayForm, adjoint: bool) -> Step:
        dense = partial(super().plan, backend, given, out, adjoint)
        if adjoint or isinstance(given, ArrayForm):
            return dense()
        if isinstance(given, Parts):
            return (
                self._in_kernel(backend, given, out) or self._apart(backend, given, out) or dense()
            )
        dense = cache(dense)  # type: ignore[assignment]  # only if needed: its tables grow with n

        def multiply(x: SparseArray, out: Array) -> None:
            if not backend.multiply_sparse(self.table, x, out):
                backend.execute(dense(), x, address_of(out))

        return backend.on_arrays(multiply, given, out)

    def _in_kernel(self, backend: Backend, parts: Parts, out: ArrayForm) -> Step | None:
        """The kernel reads the parts. Those whose rows are not contiguous are copied for it."""
        has_sparse = any(isinstance(form, SparseForm) for form in parts.forms)
        if not self.table.has_parts_kernel or has_sparse or out.dtype.kind == "c":
            return None
        kernel, forms = backend.kernel(self.table, out.dtype), cast(list[ArrayForm], [*parts.forms])
        if flat := parts.flattened():
            return kernel.plan_parts(flat, out)
        if kernel.reads_parts_in_columns and all(form.points_are_columns for form in forms):
            return kernel.plan_parts(forms, out)
        is_copied = [not form.has_contiguous_rows for form in forms]

        def copied(parts: Parts, out: ArrayForm) -> Step:
            pairs = zip(parts.forms, is_copied, strict=True)
            forms = [ArrayForm.contiguous(f.shape, f.dtype) if copy else f for f, copy in pairs]
            product = self.plan(backend, parts._replace(forms=tuple(forms)), out, False)

            def multiply(arrays: list[Array], out: Array) -> None:
                flat = [x.copy() if copy else x for x, copy in zip(arrays, is_copied, strict=True)]
                backend.execute(product, [*map(address_of, flat)], address_of(out))

            return backend.on_arrays(multiply, parts, out)

        width = sum(width for width, copy in zip(parts.widths, is_copied, strict=True) if copy)
        return by_rows(backend.row_chunks(out.shape[0], width), copied, parts, out)

    def _apart(self, backend: Backend, parts: Parts, out: ArrayForm) -> Step | None:
        """Each part meets its own columns, unless joining them is cheaper."""
        keeps = not isinstance(self.table, Columns) or backend.keeps(self.table)
        is_small = out.shape[0] * self.n <= backend.chunk_elements
        if self.columns_at_once * len(parts.forms) >= self.n or (
            isinstance(self.table, Columns) and keeps and is_small
        ):
            return None
        # Calls on the same parts share these maps, and so their tables, whatever their batch.
        in_use = self.table.derived("columns in use", lambda _: WeakValueDictionary[object, Map]())

        def product_of(edges: tuple[int, int]) -> OnArrays:
            linear = self.columns(*edges)
            assert linear
            return backend.for_arrays(
                partial(in_use.setdefault(edges, linear).plan, backend, adjoint=False)
            )

        ranges = list(pairwise(accumulate(parts.widths, initial=0)))
        kept = [*map(product_of, ranges)] if keeps else None  # otherwise one at a time

        def multiply(arrays: list[Array], out: Array) -> None:
            _add_each(backend, kept or map(product_of, ranges), arrays, out, self.is_complex)

        return backend.on_arrays(multiply, parts, out)


def _add_each(
    backend: Backend,
    products: Iterable[OnArrays],
    arrays: list[Array],
    out: Array,
    is_complex: bool,
) -> None:
    total = backend.xp.zeros(out.shape, np.result_type(out.dtype, np.float64))
    for product, x in zip(products, arrays, strict=True):
        dtype = out.dtype if is_complex or x.dtype.kind == "c" else precision_of(out.dtype)
        term = backend.xp.empty(out.shape, dtype)
        if x.ndim == 2 or x[:1].flags.c_contiguous:
            product(x if is_sparse(x) else x.reshape(len(x), -1), term)
        else:
            for rows in backend.row_chunks(len(x), x[0].size):  # flattening copies
                product(x[rows].reshape(rows.stop - rows.start, -1), term[rows])
        total += term
    out[...] = total
