"""What every linear map is: the part that computes, behind the `Operator` that validates."""

from abc import ABC, abstractmethod

from fastjl.backends.base import Backend
from fastjl.backends.dtypes import Array, DType, SparseArray, in_precision_of
from fastjl.backends.repeats import Repeat, Repeats
from fastjl.maps.parts import Parts


class Map(ABC):
    """An (m, n) matrix acting on each row of a two-dimensional array.

    `x` has at least one row, any accepted type and any strides. `out` is C-contiguous, apart from
    `x`, and complex exactly when `x` or the map is. Its precision is the one to compute in.
    """

    m: int
    n: int
    is_complex = False
    works_in_place = False  # a square, real map whose `out` may be `x`
    repeats = Repeats()  # stays empty, unless a map has its own

    @property
    def columns_at_once(self) -> int:
        """A range of columns costs about its own length, but at least as much as this many."""
        return self.n

    @property
    def has_cheap_columns(self) -> bool:
        return self.columns_at_once == 1

    @abstractmethod
    def forward(self, backend: Backend, x: Array, out: Array) -> None: ...

    @abstractmethod
    def adjoint(self, backend: Backend, y: Array, out: Array) -> None: ...

    def forward_vector(self, backend: Backend, x: Array, out: Array) -> None:
        """`forward` for one vector, called outside `Backend.run`."""
        backend.run(self.forward, backend, x[None], out[None])

    def forward_sparse(self, backend: Backend, x: SparseArray, out: Array) -> None:
        """`forward` for a CSR matrix in `out`'s precision."""
        for rows in backend.row_chunks(x.shape[0], self.n):
            self.forward(backend, x[rows].toarray(), out[rows])

    def forward_parts(self, backend: Backend, parts: Parts, out: Array) -> None:
        """`forward` for points in several arrays.

        A map that needs whole vectors in any case gets a few at a time, in one work array.
        """
        work = None
        for rows in backend.row_chunks(len(out), self.n):
            count, dtype = rows.stop - rows.start, in_precision_of(out, parts.dtype.kind == "c")
            work = backend.xp.empty((count, self.n), dtype) if work is None else work[:count]
            parts[rows].gather(backend, work)
            self.forward(backend, work, out[rows])

    def repeatable(self, backend: Backend, x: Array, out: Array, result: Array) -> Repeat | None:
        """`Backend.repeatable`, after `forward` on real points."""
        return None

    def columns(self, start: int, stop: int) -> "Map | None":
        """The map of those columns, if there is a cheaper one than padding with zeros."""
        return None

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
