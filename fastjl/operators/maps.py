"""Linear maps and their algebra: the parts that compute, behind the `Operator` that validates."""

from abc import ABC, abstractmethod
from typing import Any

from fastjl.backends.base import Backend
from fastjl.backends.dtypes import Array, DType, in_precision_of
from fastjl.backends.repeats import Repeat, Repeats


class Map(ABC):
    """An (m, n) matrix acting on each row of a two-dimensional array.

    `x` has at least one row, any accepted type and any strides. `out` is C-contiguous, apart from
    `x`, and complex exactly when `x` or the map is. Its precision is the one to compute in.
    """

    m: int
    n: int
    is_complex = False
    works_in_place = False  # a square, real map whose `out` may be `x`
    is_one_kernel = False  # if native: it then takes plain vectors, and needs no `Backend.run`
    repeats = Repeats()  # stays empty, unless a map has its own

    @abstractmethod
    def forward(self, backend: Backend, x: Array, out: Array) -> None: ...

    @abstractmethod
    def adjoint(self, backend: Backend, y: Array, out: Array) -> None: ...

    def forward_sparse(self, backend: Backend, x: Any, out: Array) -> None:
        """`forward` for a CSR matrix in `out`'s precision."""
        for rows in backend.row_chunks(x.shape[0], self.n):
            self.forward(backend, x[rows].toarray(), out[rows])

    def repeatable(self, backend: Backend, x: Array, out: Array, result: Array) -> Repeat | None:
        """`Backend.repeatable`, after `forward` on real points."""
        return None

    def columns(self, start: int, stop: int) -> "Map":
        return Product(self, Padding(self.n, start, stop))

    def output_dtype(self, x: Array, like: Array) -> DType:
        return in_precision_of(like, self.is_complex or x.dtype.kind == "c")

    def applied(self, backend: Backend, x: Array, like: Array) -> Array:
        """`forward` into a new array with the precision of `like`."""
        out = backend.xp.empty((x.shape[0], self.m), self.output_dtype(x, like))
        self.forward(backend, x, out)
        return out


class RealMap(Map):
    """A real matrix. Complex input takes one pass per part, so here `out` may be strided."""

    @abstractmethod
    def multiply(self, backend: Backend, x: Array, out: Array, adjoint: bool) -> None: ...

    def forward(self, backend: Backend, x: Array, out: Array) -> None:
        self._by_parts(backend, x, out, False)

    def adjoint(self, backend: Backend, y: Array, out: Array) -> None:
        self._by_parts(backend, y, out, True)

    def _by_parts(self, backend: Backend, x: Array, out: Array, adjoint: bool) -> None:
        if x.dtype.kind == "c":
            self.multiply(backend, x.real, out.real, adjoint)
            self.multiply(backend, x.imag, out.imag, adjoint)
        else:
            self.multiply(backend, x, out, adjoint)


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

    def forward(self, backend: Backend, x: Array, out: Array) -> None:
        self.inner.adjoint(backend, x, out)

    def adjoint(self, backend: Backend, y: Array, out: Array) -> None:
        self.inner.forward(backend, y, out)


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

    def forward(self, backend: Backend, x: Array, out: Array) -> None:
        backend.xp.multiply(backend.cast(x, out.dtype), out.dtype.type(self.factor), out=out)

    def adjoint(self, backend: Backend, y: Array, out: Array) -> None:
        Scaling(self.m, self.factor.conjugate()).forward(backend, y, out)


class Product(Map):
    """left @ right, on a few rows at a time so that what lies between them stays small."""

    def __init__(self, left: Map, right: Map) -> None:
        self.left, self.right, self.m, self.n = left, right, left.m, right.n
        self.is_complex = left.is_complex or right.is_complex

    def forward(self, backend: Backend, x: Array, out: Array) -> None:
        self._in_turn(backend, self.right.forward, x, out)

    def adjoint(self, backend: Backend, y: Array, out: Array) -> None:
        Product(Adjoint(self.right), Adjoint(self.left)).forward(backend, y, out)

    def forward_sparse(self, backend: Backend, x: Any, out: Array) -> None:
        self._in_turn(backend, self.right.forward_sparse, x, out)

    def _in_turn(self, backend: Backend, first_step: Any, x: Any, out: Array) -> None:
        middle = out if self.left.works_in_place else None
        for rows in backend.row_chunks(x.shape[0], self.right.m):
            count = rows.stop - rows.start
            if middle is None:
                middle = backend.xp.empty((count, self.right.m), self.right.output_dtype(x, out))
            between = out[rows] if middle is out else middle[:count]
            first_step(backend, x[rows], between)
            self.left.forward(backend, between, out[rows])

    def columns(self, start: int, stop: int) -> Map:
        right = self.right.columns(start, stop)
        # Where those columns reach only some outputs, the left factor's other columns drop out.
        if isinstance(right, Product) and isinstance(right.left, Padding):
            reached = right.left.start, right.left.start + right.left.n
            return Product(self.left.columns(*reached), right.right)
        return Product(self.left, right)


def chain(first: Map, *rest: Map) -> Map:
    """The product of the maps as written, so that the last acts first."""
    return Product(first, chain(*rest)) if rest else first
