"""Products, adjoints and other maps that are made of maps."""

from functools import partial

from fastjl.backends.base import Backend
from fastjl.backends.common.dtypes import Array
from fastjl.backends.common.forms import ArrayForm, Form
from fastjl.backends.common.tables import Constant
from fastjl.backends.steps import Step, by_rows, chained, one_after_another
from fastjl.maps.base import ArrayMap, DenseMap, Map, plan_points


class Padding(ArrayMap):
    """Places a vector at [start, stop) among m zeros."""

    def __init__(self, m: int, start: int, stop: int) -> None:
        self.m, self.n, self.start = m, stop - start, start

    def multiply(self, backend: Backend, x: Array, out: Array, adjoint: bool) -> None:
        held = slice(self.start, self.start + self.n)
        if adjoint:
            out[...] = backend.cast(x[:, held], out.dtype)
        else:
            out[...] = 0
            out[:, held] = backend.cast(x, out.dtype)

    def columns(self, start: int, stop: int) -> Map:
        return Padding(self.m, self.start + start, self.start + stop)


class Diagonal(DenseMap):
    """A multiple of the identity, or a real factor for each column."""

    def __init__(self, size: int, factor: complex | Constant = 1) -> None:
        self.m = self.n = size
        self.factor, self.is_complex = factor, isinstance(factor, complex)
        self.works_in_place = not self.is_complex

    def plan_dense(self, backend: Backend, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        factor = self.factor
        factor = factor.conjugate() if adjoint and isinstance(factor, complex) else factor
        return backend.plan_multiple(given, out, factor)


class Adjoint(Map):
    def __init__(self, inner: Map) -> None:
        self.inner, self.m, self.n, self.is_complex = inner, inner.n, inner.m, inner.is_complex
        self.works_in_place = inner.works_in_place

    def plan(self, backend: Backend, given: Form, out: ArrayForm, adjoint: bool) -> Step:
        return self.inner.plan(backend, given, out, not adjoint)

    def can_round(self, backend: Backend) -> bool:
        return self.inner.can_round(backend)


class Conjugate(DenseMap):
    """Of a complex map."""

    is_complex = True

    def __init__(self, inner: Map) -> None:
        self.inner, self.m, self.n = inner, inner.m, inner.n

    def plan_dense(self, backend: Backend, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        inner = backend.for_arrays(partial(self.inner.plan, backend, adjoint=adjoint))

        def multiply(x: Array, out: Array) -> None:
            inner(x.conj() if x.dtype.kind == "c" else x, out)
            backend.xp.conjugate(out, out=out)

        return backend.on_arrays(multiply, given, out)


class Product(Map):
    """left @ right, on a few rows at a time so that what lies between them stays small."""

    def __init__(self, left: Map, right: Map) -> None:
        self.left, self.right, self.m, self.n = left, right, left.m, right.n
        self.is_complex = left.is_complex or right.is_complex
        self.depth = 1 + max(left.depth, right.depth)

    @property
    def columns_at_once(self) -> int:
        return self.right.columns_at_once

    def plan(self, backend: Backend, given: Form, out: ArrayForm, adjoint: bool) -> Step:
        first, last = (self.left, self.right) if adjoint else (self.right, self.left)

        def in_turn(given: Form, out: ArrayForm) -> Step:
            shape, dtype = (out.shape[0], self.right.m), first.output_dtype(given, out)
            middle = None if last.works_in_place else ArrayForm.contiguous(shape, dtype)
            before = first.plan(backend, given, middle or out, adjoint)
            return chained(before, middle, last.plan(backend, middle or out, out, adjoint))

        return by_rows(backend.row_chunks(out.shape[0], self.right.m), in_turn, given, out)

    def columns(self, start: int, stop: int) -> Map:
        right = columns_of(self.right, start, stop)
        # Where those columns reach only some outputs, the left factor's other columns drop out.
        if isinstance(right, Product) and isinstance(right.left, Padding):
            reached = right.left.start, right.left.start + right.left.n
            return Product(columns_of(self.left, *reached), right.right)
        return Product(self.left, right)


class Sum(Map):
    def __init__(self, left: Map, right: Map) -> None:
        self.left, self.right, self.m, self.n = left, right, left.m, left.n
        self.is_complex = left.is_complex or right.is_complex
        self.depth = 1 + max(left.depth, right.depth)

    @property
    def columns_at_once(self) -> int:
        return max(self.left.columns_at_once, self.right.columns_at_once)

    def plan(self, backend: Backend, given: Form, out: ArrayForm, adjoint: bool) -> Step:
        def term(linear: Map, given: Form, out: ArrayForm, adds: bool) -> Step:
            own = ArrayForm.contiguous(out.shape, linear.output_dtype(given, out))
            if own.dtype == out.dtype and not adds:
                return linear.plan(backend, given, out, adjoint)
            product = linear.plan(backend, given, own, adjoint)
            return chained(product, own, backend.plan_multiple(own, out, adds=adds))

        def both(given: Form, out: ArrayForm) -> Step:
            terms = term(self.left, given, out, False), term(self.right, given, out, True)
            return one_after_another(terms)

        return by_rows(backend.row_chunks(*out.shape), both, given, out)

    def columns(self, start: int, stop: int) -> Map:
        return Sum(columns_of(self.left, start, stop), columns_of(self.right, start, stop))


class Repeated(DenseMap):
    """blockdiag(inner, inner, ...)."""

    def __init__(self, inner: Map, count: int) -> None:
        self.inner, self.count, self.is_complex = inner, count, inner.is_complex
        self.m, self.n = count * inner.m, count * inner.n

    def plan_dense(self, backend: Backend, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        def in_blocks(form: ArrayForm) -> ArrayForm:
            (rows, n), (row_stride, stride) = form.shape, form.strides
            strides = row_stride, n // self.count * stride, stride
            return form._replace(shape=(rows, self.count, n // self.count), strides=strides)

        plan = partial(self.inner.plan, backend, adjoint=adjoint)
        return plan_points(backend, plan, in_blocks(given), in_blocks(out))


def columns_of(linear: Map, start: int, stop: int) -> Map:
    return linear.columns(start, stop) or Product(linear, Padding(linear.n, start, stop))


def chain(first: Map, *rest: Map) -> Map:
    """The product of the maps as written, so that the last acts first."""
    return Product(first, chain(*rest)) if rest else first
