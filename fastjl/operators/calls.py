"""The one runner: it looks a call up by its arrays' forms, allocates, checks overlap, and runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from fastjl.backends import backend_for, cpu
from fastjl.backends.base import Backend
from fastjl.backends.common.dtypes import Array, DType, wanted_dtype
from fastjl.backends.common.forms import (
    ArrayForm,
    Form,
    Parts,
    address_of,
    form_of,
    overlapping_distances,
)
from fastjl.backends.steps import NOTHING
from fastjl.maps.base import Map
from fastjl.operators import batching
from fastjl.operators.batching import Axis
from fastjl.operators.parts import GivenParts, checked_parts, joined_dtype, values_of

Kept = TypeVar("Kept")

MOST_CALLS = 64  # that an operator keeps, and as many for its adjoint


def remember(calls: dict[Hashable, Any], key: Hashable, call: Kept) -> Kept:
    """Keeps it in place of the oldest, if there are many. Other threads may be doing the same."""
    calls[key] = call
    for oldest in [*calls.copy()][:-MOST_CALLS]:
        with suppress(KeyError):
            del calls[oldest]
    return call


class Call:
    """All that can be settled once the forms of a call's arrays are known."""

    new_result: Callable[[], Array]  # the runner sets these two
    finish: Callable[[Array, Array], Array] | None = None  # from a new result and `out` to the end

    def __init__(
        self,
        backend: Backend,
        linear: Map,
        given: Form,
        axis: int,
        out: ArrayForm,
        overlaps: bool = False,
    ) -> None:
        self.backend, self._arguments = backend, (linear, given, axis, out)
        target, is_empty = out.with_axis_last(axis), 0 in out.shape
        arguments = backend, linear, given, axis, target, overlaps
        self.step = NOTHING if is_empty else backend.run(batching.plan, *arguments)
        self.run, self.work_bytes, self.uses_arrays = self.step
        self.host_stream = backend.device < 0 and not self.uses_arrays
        inputs = given.forms if isinstance(given, Parts) else [given]
        self._distances = [
            isinstance(f, ArrayForm) and overlapping_distances(f, out) for f in inputs
        ]
        # Where the map does not write the result itself, each chunk is read before it is written.
        self.works_in_place = given == out and (
            is_empty
            or linear.works_in_place
            or not backend.run(batching.can_write, backend, linear, given, target)
        )

    def overlaps(self, given: Any, out: int) -> bool:
        """Whether `out` is in the way of the input, or of the parts."""
        for x, distances in zip(
            given if type(given) is list else [given], self._distances, strict=True
        ):
            if out - x in distances if distances is not False else self._overlaps_sparse(x, out):
                return True
        return False

    def _overlaps_sparse(self, x: Any, out: int) -> bool:
        """Any other format is converted, and so read whole, before the result is written."""
        arrays = (x.data, x.indices, x.indptr) if x.format in ("csr", "csc") else ()
        return any(
            out - address_of(each) in overlapping_distances(form_of(each), self._arguments[3])
            for each in arrays
        )

    @cached_property
    def for_overlap(self) -> "Call":
        return Call(self.backend, *self._arguments, overlaps=True)


class Runner(ABC):
    """A subclass describes and allocates one library's arrays. `operator` is an `Operator`."""

    key_of: Callable[[Any], Hashable]  # all that the checks and plans depend on
    address_of: Callable[[Any], Any]  # to read
    target_of: Callable[[Any], int]  # the address to write

    @abstractmethod
    def key_of_out(self, out: Any) -> Hashable:
        """An `out` that is not an array must miss the cache, so that the checks refuse it."""

    @abstractmethod
    def allocator(self, backend: Backend, form: ArrayForm) -> Callable[[], Array]: ...

    @abstractmethod
    def work_array(self, call: Call) -> tuple[int, object]:
        """Its address and its owner."""

    def key_of_several(self, arrays: list[Any], addresses: list[Any]) -> Hashable:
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
        target = out if out is None else self.key_of_out(out)
        key = self.key_of(X), axis, dtype, target, cpu.chosen
        if not (call := operator._calls.get(key)):
            linear, shape = operator._map, tuple(X.shape)
            axis = batching.axis_to_map(linear, shape, axis)
            shape = batching.result_shape(linear, shape, axis)
            call = remember(
                operator._calls, key, self.call_for(linear, [X], None, shape, axis, out, dtype)
            )
        return self.run(call, self.address_of(X), out)

    def apply_parts(self, operator: Any, parts: GivenParts, out: Array, dtype: Any) -> Array:
        return self.apply_several(operator, parts, "joined", None, out, dtype)

    def apply_several(
        self,
        operator: Any,
        given: GivenParts,
        role: Any,
        batch: tuple[int, ...] | None,
        out: Array,
        dtype: Any,
    ) -> Array:
        """`role` is as in `Parts`. Factors have been checked, and their batch flattened."""
        arrays, target = values_of(given), out if out is None else self.key_of_out(out)
        addresses = [*map(self.address_of, arrays)]
        key = self.key_of_several(arrays, addresses), role, batch, dtype, target, cpu.chosen
        if not (call := operator._calls.get(key)):
            linear = operator._map
            batch = checked_parts(given, linear.n)[0].shape[:1] if batch is None else batch
            call = self.call_for(linear, arrays, role, (*batch, linear.m), len(batch), out, dtype)
            remember(operator._calls, key, call)
        return self.run(call, addresses, out)

    def run(self, call: Call, x: Any, out: Array) -> Array:
        finish, result = call.finish, out
        if out is None or finish:
            result = None
        else:
            target = self.target_of(out)
            if not (call.works_in_place and target == x) and call.overlaps(x, target):
                with self.working_on(call.backend):
                    call = call.for_overlap
        if stream := call.host_stream or (not call.uses_arrays and self.stream_for(call)):
            if result is None:
                target = self.target_of(result := call.new_result())
            work, _owner = self.work_array(call) if call.work_bytes else (0, None)
            call.run(x, target, work, stream)
        else:
            with self.working_on(backend := call.backend):
                if result is None:
                    target = self.target_of(result := self.lasting_result(call))
                backend.run(backend.execute, call.step, x, target, reading=call)
        return finish(result, out) if finish else result

    def call_for(
        self,
        linear: Map,
        arrays: list[Any],
        role: Any,
        shape: tuple[int, ...],
        axis: int,
        out: Any,
        dtype: Any,
    ) -> Call:
        """Checks the rest of the arguments, and plans. `shape` and `axis` are the result's."""
        backend = backend_for(arrays[0])
        if any(backend_for(each) is not backend for each in arrays):
            kind = "parts" if role == "joined" else "factors"
            raise ValueError(f"the {kind} are on different devices; expected all on one")
        given = joined_dtype(arrays) if role else arrays[0].dtype
        dtype, _ = batching.working_dtype(given, linear.is_complex, wanted_dtype(dtype), out)
        if out is not None:
            check_out(backend, out, shape, dtype)
        forms = [*map(form_of, arrays)]
        target = None if out is None else form_of(out)
        return self.planned(backend, linear, forms, role, shape, axis, dtype, target)

    def planned(
        self,
        backend: Backend,
        linear: Map,
        forms: Sequence[Any],
        role: Any,
        shape: tuple[int, ...],
        axis: int,
        dtype: DType,
        out: ArrayForm | None,
    ) -> Call:
        """In a new result, the vectors along `axis` are contiguous."""
        given = Parts(tuple(forms), joined_dtype(forms), role) if role else forms[0]
        last = ArrayForm.contiguous((*shape[:axis], *shape[axis + 1 :], shape[axis]), dtype).strides
        new = ArrayForm(shape, (*last[:axis], last[-1], *last[axis:-1]), dtype)
        call = Call(backend, linear, given, axis, out or new)
        call.new_result = self.allocator(backend, new)
        return call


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
