"""What every linear map is: the part that computes, behind the `Operator` that validates."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, TypeVar

from fastjl.backends.base import Backend, Prepared
from fastjl.backends.common.dtypes import (
    Array,
    DType,
    SparseArray,
    in_precision_of,
    is_16_bit,
    precision_of,
)
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.common.tables import Table
from fastjl.maps.parts import Parts

AnyCall = TypeVar("AnyCall")

MOST_CALLS = 64  # that a map keeps prepared


class Map(ABC):
    """An (m, n) matrix acting on each row of a two-dimensional array.

    `x` has at least one row, any accepted type and any strides. `out` is C-contiguous, apart from
    `x`, and complex exactly when `x` or the map is. Its precision is the one to compute in.
    """

    m: int
    n: int
    is_complex = False
    works_in_place = False  # a square, real map whose `out` may be `x`, in both directions
    calls_library = False  # in a way that no CUDA graph can capture
    can_round = False  # `prepare` may be asked for a result of 16 bits
    depth = 0  # of the sums and products that it is made of
    table: Table | None = None
    # Its prepared calls, and its adjoint's, by the keys of the adapters that made them.
    calls: Mapping[Hashable, Any] = MappingProxyType({})
    adjoint_calls = calls

    def remember(self, key: Hashable, call: AnyCall, cache: str = "calls") -> AnyCall:
        """Keeps a prepared call, in place of the oldest if there are many."""
        calls = vars(self).setdefault(cache, {})
        calls[key] = call
        for oldest in list(calls)[:-MOST_CALLS]:  # a copy, since other threads may be doing this
            calls.pop(oldest, None)
        return call

    def steps(self) -> Iterator["Map"]:
        """Itself, and all the maps that it is made of."""
        yield self
        for member in list(vars(self).values()):
            yield from member.steps() if isinstance(member, Map) else ()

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

    def prepare(
        self, backend: Backend, given: ArrayForm, adjoint: bool, out: ArrayForm
    ) -> Prepared | None:
        """`forward` or `adjoint` for real input of that form, if it needs only addresses."""
        return None

    def prepare_parts(
        self, backend: Backend, parts: tuple[ArrayForm, ...], out: ArrayForm
    ) -> Prepared | None:
        return None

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
            backend.gather(parts[rows].arrays, work)
            self.forward(backend, work, out[rows])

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
    """A real matrix. Complex input takes two passes, so here `out` may be strided."""

    @abstractmethod
    def multiply(self, backend: Backend, x: Array, out: Array, adjoint: bool) -> None: ...

    def forward(self, backend: Backend, x: Array, out: Array, adjoint: bool = False) -> None:
        if x.dtype.kind == "c":
            self.multiply(backend, x.real, out.real, adjoint)
            self.multiply(backend, x.imag, out.imag, adjoint)
        else:
            self.multiply(backend, x, out, adjoint)

    def adjoint(self, backend: Backend, y: Array, out: Array) -> None:
        self.forward(backend, y, out, True)


class KernelMap(RealMap):
    """One that a back end has a kernel for."""

    table: Table

    def multiply(self, backend: Backend, x: Array, out: Array, adjoint: bool) -> None:
        kernel = backend.kernel(self.table, out.dtype)
        (kernel.adjoint if adjoint else kernel.forward)(x, out)

    def forward_sparse(self, backend: Backend, x: SparseArray, out: Array) -> None:
        if not backend.multiply_sparse(self.table, x, out):
            super().forward_sparse(backend, x, out)

    def prepare(
        self, backend: Backend, given: ArrayForm, adjoint: bool, out: ArrayForm
    ) -> Prepared | None:
        kernel = backend.kernel(self.table, precision_of(out.dtype))
        is_possible = kernel.can_round or not is_16_bit(out.dtype)
        return kernel.prepare(given, out, adjoint) if is_possible else None
