"""The one runner: it looks a call up by its arrays' forms, allocates, checks overlap, and runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cached_property, reduce
from operator import or_
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from fastjl.backends import backend_for, cpu
from fastjl.backends.base import Backend
from fastjl.backends.common.dtypes import Array, DType, SparseArray, wanted_dtype
from fastjl.backends.common.forms import ArrayForm, Parts, address_of, form_of
from fastjl.maps.base import Map
from fastjl.operators import batching
from fastjl.operators.batching import Axis, Job
from fastjl.operators.parts import GivenParts, checked_parts, joined_dtype, values_of

Kept = TypeVar("Kept")

_NO_WORK = 0, None
MOST_CALLS = 64  # that an operator keeps, and as many for its adjoint


def remember(calls: dict[Hashable, Any], key: Hashable, call: Kept) -> Kept:
    """Keeps it in place of the oldest, if there are many. Other threads may be doing the same."""
    calls[key] = call
    for oldest in [*calls.copy()][:-MOST_CALLS]:
        with suppress(KeyError):
            del calls[oldest]
    return call


class Request(NamedTuple):
    """A call that missed the cache, once its input's shapes have been checked."""

    linear: Map
    arrays: list[Any]
    role: Any  # as in `Parts`, or None for one array
    shape: tuple[int, ...]  # of the result
    axis: int
    out: Any
    dtype: Any


class Call:
    """All that can be settled once the forms of a call's arrays are known."""

    def __init__(self, backend: Backend, job: Job, new_result: Callable[[], Array]) -> None:
        self.backend, self._job, self.new_result = backend, job, new_result
        self.finish: Callable[[Array, Array], Array] | None = None  # takes a new result, and `out`
        self.step, self.works_in_place = backend.run(batching.plan, backend, job)
        self.run, self.work_bytes, self.uses_arrays = self.step
        self.host_stream = backend.device < 0 and not self.uses_arrays
        self._distances = isinstance(job.given, ArrayForm) and job.given.overlapping(job.out)

    def overlaps(self, x: Any, out: int) -> bool:
        """Whether `out` is in the way of the input, or of the parts."""
        if self._distances is not False:
            return out - x in self._distances
        pairs = zip(x if type(x) is list else [x], self._of_parts, strict=True)
        return any(out - x in far if far is not False else self._is_in(x, out) for x, far in pairs)

    @cached_property
    def _of_parts(self) -> list[range | Literal[False]]:
        forms = getattr(self._job.given, "forms", [self._job.given])
        return [isinstance(f, ArrayForm) and f.overlapping(self._job.out) for f in forms]

    def _is_in(self, x: SparseArray, out: int) -> bool:
        """Any other format is converted, and so read whole, before the result is written."""
        arrays = (x.data, x.indices, x.indptr) if x.format in ("csr", "csc") else ()
        spans = ((address_of(a), form_of(a).overlapping(self._job.out)) for a in arrays)
        return any(out - address in distances for address, distances in spans)

    @cached_property
    def for_overlap(self) -> "Call":
        return Call(self.backend, self._job._replace(overlaps=True), self.new_result)


class Runner(ABC):
    """A subclass describes and allocates one library's arrays. `operator` is an `Operator`."""

    key_of: Callable[[Any], Hashable]  # all that the checks and plans depend on, but the address
    key_in_place: Callable[[Any], Hashable] = type  # what more they depend on if it is `out` too
    alignment: int  # a mask of the address's bits that they depend on
    keeps_order = True  # of a matrix, in its embedding. Otherwise a result's vectors are contiguous
    address_of: Callable[[Any], Any]  # to read
    target_of: Callable[[Any], int]  # the address to write

    @abstractmethod
    def key_of_out(self, out: Any) -> object:
        """An `out` that is not an array must miss the cache, so that the checks refuse it."""

    @abstractmethod
    def allocator(self, backend: Backend, form: ArrayForm) -> Callable[[], Array]: ...

    @abstractmethod
    def work_array(self, call: Call) -> tuple[int, object]:
        """Its address and its owner."""

    def key_of_several(self, arrays: list[Any]) -> Hashable:
        return tuple(map(self.key_of, arrays))

    def stream_for(self, call: Call) -> object:
        """That of a GPU which is current and not being captured, or else None."""
        return None

    def working_on(self, backend: Backend) -> AbstractContextManager[object]:
        return nullcontext()

    def lasting_result(self, call: Call) -> Array:
        """`new_result` for a GPU that may not be current, or may be being captured."""
        return call.new_result()

    def apply(self, operator: Any, X: Array, axis: Axis, out: Array, dtype: Any) -> Array:
        x, bits = self.address_of(X), self.alignment
        target = out if out is None else self.key_in_place(X) if out is X else self.key_of_out(out)
        key = self.key_of(X), bits and x & bits, axis, dtype, target, cpu.chosen
        if not (call := operator._calls.get(key)):
            axis = batching.axis_to_map(linear := operator._map, tuple(X.shape), axis)
            shape = batching.result_shape(linear, tuple(X.shape), axis)
            call = self.call_for(Request(linear, [X], None, shape, axis, out, dtype))
            remember(operator._calls, key, call)
        return self.run(call, x, out)

    def apply_several(
        self,
        operator: Any,
        given: GivenParts,
        out: Array,
        dtype: Any,
        addresses: list[int] | None = None,
        role: Any = "joined",
        batch: Any = None,
    ) -> Array:
        """Parts, or factors that are checked and have the axes of their `batch` flattened."""
        arrays, target = values_of(given), out if out is None else self.key_of_out(out)
        x, bits = addresses or [*map(self.address_of, arrays)], self.alignment
        forms = self.key_of_several(arrays), bits and reduce(or_, x) & bits
        key = forms, role, batch, dtype, target, cpu.chosen
        if not (call := operator._calls.get(key)):
            linear = operator._map
            batch = checked_parts(given, linear.n)[0].shape[:1] if batch is None else batch
            request = Request(linear, arrays, role, (*batch, linear.m), len(batch), out, dtype)
            call = remember(operator._calls, key, self.call_for(request))
        return self.run(call, x, out)

    def run(self, call: Call, x: Any, out: Array) -> Array:
        if (result := None if call.finish else out) is not None:
            target = self.target_of(out)
            if not (call.works_in_place and target == x) and call.overlaps(x, target):
                with self.working_on(call.backend):
                    call = call.for_overlap
        if stream := call.host_stream or (not call.uses_arrays and self.stream_for(call)):
            if result is None:
                target = self.target_of(result := call.new_result())
            work = self.work_array(call) if call.work_bytes else _NO_WORK
            call.run(x, target, work[0], stream)
        else:
            with self.working_on(backend := call.backend):
                if result is None:
                    target = self.target_of(result := self.lasting_result(call))
                backend.run(backend.execute, call.step, x, target, reading=call)
        return call.finish(result, out) if call.finish else result

    def call_for(self, request: Request) -> Call:
        """Checks the rest of the arguments, and plans."""
        linear, arrays, role, shape, _, out, dtype = request
        backend = backend_for(arrays[0])
        if any(backend_for(each) is not backend for each in arrays):
            raise ValueError("the arrays are on different devices; expected all on one")
        given = joined_dtype(arrays) if role else arrays[0].dtype
        dtype, _ = batching.working_dtype(given, linear.is_complex, wanted_dtype(dtype), out)
        if out is not None:
            check_out(backend, out, shape, dtype)
        return self.planned(backend, request._replace(dtype=dtype), form_of)

    def planned(self, backend: Backend, request: Request, form_of: Callable[[Any], Any]) -> Call:
        linear, arrays, role, shape, axis, out, dtype = request
        forms = tuple(map(form_of, arrays))
        given = Parts(forms, joined_dtype(forms), role) if role else forms[0]
        # Turning a result that is as large as the input would cost as much as computing it.
        keeps_order = self.keeps_order and linear.m < linear.n and isinstance(given, ArrayForm)
        inner = 1 - axis if keeps_order and given.with_axis_last(axis).points_are_columns else axis  # type: ignore[union-attr]
        new = ArrayForm.contiguous_along(inner, shape, dtype)
        job = Job(linear, given, axis, new if out is None else form_of(out))
        return Call(backend, job, self.allocator(backend, new))


def check_out(backend: Backend, out: Array, shape: tuple[int, ...], dtype: DType) -> None:
    if not isinstance(out, backend.xp.ndarray) or isinstance(out, np.ma.MaskedArray | np.matrix):
        kind = f"{type(out).__module__}.{type(out).__qualname__}"
        raise TypeError(f"out must be a {backend.xp.__name__} array like the input, got {kind}")
    if backend_for(out) is not backend:
        raise ValueError(f"out is on device {out.device.id}; expected the input's device")
    if out.shape != shape:
        raise ValueError(f"out has shape {out.shape}; expected {shape}")
    if out.dtype != dtype:
        raise TypeError(f"out has dtype {out.dtype}; expected the result's, {dtype}")
    if isinstance(out, np.ndarray) and not out.flags.writeable:
        raise ValueError("out is read-only; expected a writable array")
    batching.check_apart_from_itself(form_of(out))
