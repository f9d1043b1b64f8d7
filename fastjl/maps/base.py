"""What every linear map is: the part that computes, behind the `Operator` that validates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial

from fastjl.backends.base import Backend, Planner
from fastjl.backends.common.dtypes import Array, DType, in_precision_of
from fastjl.backends.common.forms import ArrayForm, Form
from fastjl.backends.common.tables import Table
from fastjl.backends.steps import Step, by_rows, chained, one_after_another, shifted


class Map(ABC):
    """An (m, n) matrix acting on each row of its input."""

    m: int
    n: int
    is_complex = False
    works_in_place = False  # a square, real map whose `out` may be `x`, in both directions
    calls_library = False  # in a way that no CUDA graph can capture
    depth = 0  # of the sums and products that it is made of
    table: Table | None = None

    @abstractmethod
    def plan(self, backend: Backend, given: Form, out: ArrayForm, adjoint: bool) -> Step:
        """The product with the matrix, or with its conjugate transpose.

        The input has at least one row, any accepted type and any strides. `out` is C-contiguous,
        apart from the input, and complex exactly when that or the map is. Its precision is the one
        to compute in.
        """

    def factors(self) -> Iterator["Map"]:
        """Itself, and all the maps that it is made of."""
        yield self
        for member in list(vars(self).values()):
            yield from member.factors() if isinstance(member, Map) else ()

    def can_round(self, backend: Backend) -> bool:
        """Whether `out` may have 16 bits."""
        return False

    def writes_columns(self, backend: Backend, dtype: DType) -> bool:
        """Whether, for points in columns, `out` may be in columns too. It is real."""
        return False

    @property
    def columns_at_once(self) -> int:
        """A range of columns costs about its own length, but at least as much as this many."""
        return self.n

    def columns(self, start: int, stop: int) -> "Map | None":
        """The map of those columns, if there is a cheaper one than padding with zeros."""
        return None

    def output_dtype(self, given: Form, like: ArrayForm) -> DType:
        return in_precision_of(like, self.is_complex or given.dtype.kind == "c")


class DenseMap(Map):
    """One that needs whole vectors. Parts and sparse rows are joined for it, a few at a time."""

    @abstractmethod
    def plan_dense(self, backend: Backend, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        """As `plan`."""

    def plan(self, backend: Backend, given: Form, out: ArrayForm, adjoint: bool) -> Step:
        if isinstance(given, ArrayForm):
            return self.plan_dense(backend, given, out, adjoint)
        n, dtype = self.m if adjoint else self.n, in_precision_of(out, given.dtype.kind == "c")

        def joined(given: Form, out: ArrayForm) -> Step:
            rows = ArrayForm.contiguous((out.shape[0], n), dtype)
            product = self.plan_dense(backend, rows, out, adjoint)
            return chained(backend.plan_joining(given, rows), rows, product)

        return by_rows(backend.row_chunks(out.shape[0], n), joined, given, out)


class ArrayMap(DenseMap):
    """One that is written on arrays. If real, it gets real input, and `out` may be strided."""

    @abstractmethod
    def multiply(self, backend: Backend, x: Array, out: Array, adjoint: bool) -> None: ...

    def plan_dense(self, backend: Backend, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        plan = partial(backend.on_arrays, partial(self.multiply, backend, adjoint=adjoint))
        return plan(given, out) if self.is_complex else by_components(plan, given, out)


def by_components(plan: Planner, given: ArrayForm, out: ArrayForm) -> Step:
    """A real matrix takes complex input in two passes."""
    if given.dtype.kind != "c":
        return plan(given, out)
    pairs = zip(given.components(), out.components(), strict=True)
    return one_after_another([shifted(plan(x, y), at, to) for (x, at), (y, to) in pairs])


def plan_points(backend: Backend, plan: Planner, given: ArrayForm, out: ArrayForm) -> Step:
    """For the vectors along the last axis of an array of any rank. `out` must be contiguous."""
    if (points := given.as_points()) and (results := out.as_points()):
        return plan(points, results)
    slab = math.prod(given.shape[1:])
    if given.shape[0] == 1:
        inner = (
            form._replace(shape=form.shape[1:], strides=form.strides[1:]) for form in (given, out)
        )
        return plan_points(backend, plan, *inner)
    if 32 * slab >= backend.chunk_elements:
        each = backend.row_chunks(given.shape[0], backend.chunk_elements)
        return by_rows(each, partial(plan_points, backend, plan), given, out)

    def copied(given: ArrayForm, out: ArrayForm) -> Step:
        """For many small slabs, copying a few at a time beats a call for each."""
        rows = ArrayForm.contiguous(given.shape, given.dtype)
        return chained(
            backend.plan_multiple(given, rows), rows, plan_points(backend, plan, rows, out)
        )

    return by_rows(backend.row_chunks(given.shape[0], 8 * slab), copied, given, out)
