"""Products, adjoints and other maps that are made of maps."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

from fastjl.backends.base import Backend, Prepared
from fastjl.backends.common.dtypes import Array, SparseArray
from fastjl.backends.common.forms import ArrayForm
from fastjl.maps.base import AnyCall, Map, RealMap
from fastjl.maps.parts import Parts

Step = Callable[[Backend, Array, Array], None]  # one of the forms of `forward`


class Padding(RealMap):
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


class Adjoint(Map):
    def __init__(self, inner: Map) -> None:
        self.inner, self.m, self.n, self.is_complex = inner, inner.n, inner.m, inner.is_complex
        self.can_round, self.works_in_place = inner.can_round, inner.works_in_place

    def forward(self, backend: Backend, x: Array, out: Array) -> None:
        self.inner.adjoint(backend, x, out)

    def adjoint(self, backend: Backend, y: Array, out: Array) -> None:
        self.inner.forward(backend, y, out)

    def prepare(
        self, backend: Backend, given: ArrayForm, adjoint: bool, out: ArrayForm
    ) -> Prepared | None:
        return self.inner.prepare(backend, given, not adjoint, out)

    @property
    def calls(self) -> Mapping[Hashable, Any]:  # type: ignore[override]
        """`A.H` is made anew for each use, so `A` keeps them."""
        return self.inner.adjoint_calls

    def remember(self, key: Hashable, call: AnyCall, cache: str = "calls") -> AnyCall:
        if cache == "calls":
            return self.inner.remember(key, call, "adjoint_calls")
        return super().remember(key, call, cache)


class Conjugate(Map):
    """Of a complex map."""

    is_complex = True

    def __init__(self, inner: Map) -> None:
        self.inner, self.m, self.n = inner, inner.m, inner.n

    def forward(self, backend: Backend, x: Array, out: Array) -> None:
        self.inner.forward(backend, x.conj() if x.dtype.kind == "c" else x, out)
        backend.xp.conjugate(out, out=out)

    def adjoint(self, backend: Backend, y: Array, out: Array) -> None:
        Conjugate(Adjoint(self.inner)).forward(backend, y, out)


class Scaling(Map):
    """A multiple of the identity."""

    def __init__(self, size: int, factor: complex) -> None:
        self.m = self.n = size
        self.factor, self.is_complex = factor, isinstance(factor, complex)
        self.works_in_place = not self.is_complex

    def forward(self, backend: Backend, x: Array, out: Array) -> None:
        backend.xp.multiply(backend.cast(x, out.dtype), out.dtype.type(self.factor), out=out)

    def adjoint(self, backend: Backend, y: Array, out: Array) -> None:
        Scaling(self.m, self.factor.conjugate()).forward(backend, y, out)


class Product(Map):
    """left @ right, on a few rows at a time so that what lies between them stays small."""

    def __init__(self, left: Map, right: Map) -> None:
        self.left, self.right, self.m, self.n = left, right, left.m, right.n
        self.is_complex = left.is_complex or right.is_complex
        self.depth = 1 + max(left.depth, right.depth)

    @property
    def columns_at_once(self) -> int:
        return self.right.columns_at_once

    def forward(self, backend: Backend, x: Array, out: Array) -> None:
        self._in_turn(backend, self.right.forward, x, out)

    def adjoint(self, backend: Backend, y: Array, out: Array) -> None:
        Product(Adjoint(self.right), Adjoint(self.left)).forward(backend, y, out)

    def forward_sparse(self, backend: Backend, x: SparseArray, out: Array) -> None:
        self._in_turn(backend, self.right.forward_sparse, x, out)

    def forward_parts(self, backend: Backend, parts: Parts, out: Array) -> None:
        self._in_turn(backend, self.right.forward_parts, parts, out)

    def prepare(
        self, backend: Backend, given: ArrayForm, adjoint: bool, out: ArrayForm
    ) -> Prepared | None:
        first = self.left if adjoint else self.right
        return self._prepared(
            backend, partial(first.prepare, backend, given, adjoint), adjoint, out
        )

    def prepare_parts(
        self, backend: Backend, parts: tuple[ArrayForm, ...], out: ArrayForm
    ) -> Prepared | None:
        return self._prepared(
            backend, partial(self.right.prepare_parts, backend, parts), False, out
        )

    def _prepared(
        self,
        backend: Backend,
        prepare_first: Callable[[ArrayForm], Prepared | None],
        adjoint: bool,
        out: ArrayForm,
    ) -> Prepared | None:
        """What lies between the factors goes at the start of the work array, if it is one chunk."""
        rows, last = out.shape[0], self.right if adjoint else self.left
        if self.is_complex or (rows > 1 and rows * self.right.m > backend.chunk_elements):
            return None
        in_place = last.works_in_place and not adjoint
        middle = out if in_place else ArrayForm.contiguous((rows, self.right.m), out.dtype)
        if not (first := prepare_first(middle)) or not (
            second := last.prepare(backend, middle, adjoint, out)
        ):
            return None
        taken = 0 if in_place else -(-len(middle.extent) // 16) * 16

        def run(x: Any, out: Any, work: int, stream: object) -> None:
            between = out if in_place else work
            first.run(x, between, work + taken, stream)
            second.run(between, out, work + taken, stream)

        return Prepared(run, taken + max(first.work_bytes, second.work_bytes))

    def _in_turn(
        self,
        backend: Backend,
        first_step: Step,
        x: SparseArray,
        out: Array,
    ) -> None:
        chunks, middle = backend.row_chunks(len(out), self.right.m), None
        for points, target in [(x, out)] if len(chunks) == 1 else ((x[c], out[c]) for c in chunks):
            if self.left.works_in_place:
                between = target
            elif middle is None:
                shape, dtype = (len(target), self.right.m), self.right.output_dtype(x, out)
                between = middle = backend.xp.empty(shape, dtype)
            else:
                between = middle[: len(target)]
            first_step(backend, points, between)
            self.left.forward(backend, between, target)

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

    def forward(self, backend: Backend, x: Array, out: Array) -> None:
        self._add_up(backend, (self.left.forward, self.right.forward), x, out)

    def adjoint(self, backend: Backend, y: Array, out: Array) -> None:
        Sum(Adjoint(self.left), Adjoint(self.right)).forward(backend, y, out)

    def forward_sparse(self, backend: Backend, x: SparseArray, out: Array) -> None:
        self._add_up(backend, (self.left.forward_sparse, self.right.forward_sparse), x, out)

    def forward_parts(self, backend: Backend, parts: Parts, out: Array) -> None:
        self._add_up(backend, (self.left.forward_parts, self.right.forward_parts), parts, out)

    def _add_up(self, backend: Backend, steps: tuple[Step, Step], x: Array, out: Array) -> None:
        out[...] = 0
        for rows in backend.row_chunks(len(out), self.m):
            for term, step in zip((self.left, self.right), steps, strict=True):
                result = backend.xp.empty(out[rows].shape, term.output_dtype(x, out))
                step(backend, x[rows], result)
                out[rows] += result

    def columns(self, start: int, stop: int) -> Map:
        return Sum(columns_of(self.left, start, stop), columns_of(self.right, start, stop))


class Repeated(Map):
    """blockdiag(inner, inner, ...)."""

    def __init__(self, inner: Map, count: int) -> None:
        self.inner, self.count, self.is_complex = inner, count, inner.is_complex
        self.m, self.n = count * inner.m, count * inner.n

    def forward(self, backend: Backend, x: Array, out: Array) -> None:
        for rows in backend.row_chunks(x.shape[0], self.n):  # reshaping may copy
            blocks = x[rows].reshape(-1, self.inner.n)
            self.inner.forward(backend, blocks, out[rows].reshape(-1, self.inner.m))

    def adjoint(self, backend: Backend, y: Array, out: Array) -> None:
        Repeated(Adjoint(self.inner), self.count).forward(backend, y, out)


def columns_of(linear: Map, start: int, stop: int) -> Map:
    return linear.columns(start, stop) or Product(linear, Padding(linear.n, start, stop))


def chain(first: Map, *rest: Map) -> Map:
    """The product of the maps as written, so that the last acts first."""
    return Product(first, chain(*rest)) if rest else first
