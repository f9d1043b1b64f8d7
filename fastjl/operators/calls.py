"""Prepared calls: all that can be settled once the forms of a call's arrays are known.

An adapter describes its arrays by a key, and looks for it in `operator._map.calls`. If it is
missing, the adapter checks its arguments and remembers what `for_array` or `for_parts` returns.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from fastjl.backends import backend_for, is_sparse
from fastjl.backends.base import Backend, Prepared, Result
from fastjl.backends.common import plans
from fastjl.backends.common.dtypes import Array, DType, is_16_bit, precision_of, wanted_dtype
from fastjl.backends.common.forms import ArrayForm, form_of, overlapping_distances
from fastjl.maps.base import Map
from fastjl.operators import batching, parts


class Call:
    """`run` is as in `Prepared`. Where it is None, or the result `overlaps`, use `on_arrays`.

    A call is kept by its map, and so must not hold on to it.
    """

    def __init__(
        self,
        backend: Backend,
        fill: Callable[..., None],
        shape: tuple[int, ...],
        axis: int,
        dtype: DType,
    ) -> None:
        """The result has `shape`. In a new one, the vectors along `axis` are contiguous."""
        self.backend, self.dtype, self._fill = backend, dtype, fill
        self.new_shape, last = (*shape[:axis], *shape[axis + 1 :], shape[axis]), len(shape) - 1
        self.new_axes = None if axis == last else (*range(axis), last, *range(axis, last))
        self.run: Callable[[Any, Any, int, Any], None] | None = None
        self.work_bytes, self.works_in_place = 0, False
        self._overlapping: list[range] = []
        self._plans: plans.Plans = {}

    def overlaps(self, given: int | list[int], out: int) -> bool:
        """Whether `out` is in the way of the input at that address, or of the parts at those."""
        addresses = given if isinstance(given, list) else (given,)
        for address, distances in zip(addresses, self._overlapping, strict=True):
            if out - address in distances:
                return not (self.works_in_place and out == address)
        return False

    def on_arrays(self, linear: Map, given: Array, out: Array, is_new: bool = False) -> Array:
        """Takes the map's steps one by one, with work arrays and libraries as they need.

        `is_new` says that `out` was just allocated, and so is contiguous and overlaps nothing.
        """
        if out is None:
            is_new, out = True, self._new_result()
        if out.size:
            self._within(linear, self._fill, self.backend, linear, given, out, is_new)
        return out

    def on_addresses(self, linear: Map, given: int | list[int], out: Array) -> Array:
        """`run` on a GPU that may not be current, or whose stream is being captured."""
        assert self.run
        backend: Any = self.backend
        out = self._new_result() if out is None else out
        self._within(linear, backend.execute, Prepared(self.run, self.work_bytes), given, out)
        return out

    def _new_result(self) -> Array:
        out = self.backend.new_result(self.new_shape, self.dtype)
        return out.transpose(self.new_axes) if self.new_axes else out

    def _within(self, linear: Map, function: Callable[..., Result], *arguments: object) -> Result:
        outer = plans.of_running_call.set(self._plans)
        try:
            return self.backend.run(function, *arguments, reading=(linear, self))
        finally:
            plans.of_running_call.reset(outer)

    def _prepare(
        self,
        linear: Map,
        prepare: Callable[[ArrayForm], Prepared | None],
        inputs: Sequence[ArrayForm],
        out: ArrayForm | None,
    ) -> None:
        """`out` is the caller's with one point in each row, or else a new result's form."""
        is_real = all(form.dtype.kind != "c" for form in inputs)
        is_rounded = linear.can_round and is_16_bit(self.dtype)
        has_its_type = is_rounded or _is_own_type(linear, self.dtype, inputs)
        if not (is_real and has_its_type and out and out.shape[0]):
            return
        unit = out.dtype if is_rounded else precision_of(out.dtype)
        is_aligned = out.misalignment % unit.itemsize == 0
        is_contiguous = out.merged_stride(slice(None)) == out.dtype.itemsize
        if is_aligned and is_contiguous and (prepared := self._within(linear, prepare, out)):
            self.run, self.work_bytes = prepared
            self._overlapping = [overlapping_distances(form, out) for form in inputs]


def _is_own_type(linear: Map, dtype: DType, inputs: Sequence[ArrayForm]) -> bool:
    """Whether the map's results have that type without being rounded or made complex."""
    is_complex = linear.is_complex or any(form.dtype.kind == "c" for form in inputs)
    return not is_16_bit(dtype) and (dtype.kind == "c") == is_complex


def for_array(
    linear: Map, backend: Backend, given: ArrayForm, axis: int, dtype: DType, out: ArrayForm | None
) -> Call:
    """For checked arguments. `dtype` is the result's."""
    shape = batching.result_shape(linear, given.shape, axis)
    is_plain = not out and axis == len(shape) - 1 and _is_own_type(linear, dtype, [given])
    fill = batching.fill_directly if is_plain else partial(batching.fill, axis=axis)
    call = Call(backend, fill, shape, axis, dtype)
    if points := given.as_points(axis):
        new = ArrayForm.contiguous((points.shape[0], linear.m), dtype)
        target = out.as_points(axis) if out else new
        call._prepare(linear, partial(linear.prepare, backend, points, False), [given], target)
        call.works_in_place = linear.works_in_place and points == target
    return call


def for_parts(
    linear: Map, backend: Backend, given: tuple[ArrayForm, ...], dtype: DType, out: ArrayForm | None
) -> Call:
    shape = given[0].shape[0], linear.m
    fill = partial(parts.fill, given=parts.joined_dtype(given))
    call = Call(backend, fill, shape, 1, dtype)
    prepare = partial(linear.prepare_parts, backend, given)
    call._prepare(linear, prepare, given, out or ArrayForm.contiguous(shape, dtype))
    return call


def checked_for_array(linear: Map, X: Array, axis: int | None, out: Array, dtype: Any) -> Call:
    """For a NumPy, CuPy or sparse array, and the caller's other arguments."""
    backend, axis = backend_for(X), batching.axis_to_map(linear, X.shape, axis)
    dtype, _ = batching.working_dtype(X.dtype, linear.is_complex, wanted_dtype(dtype), out)
    shape = batching.result_shape(linear, X.shape, axis)
    if is_sparse(X) and X.ndim > 2:
        raise ValueError(f"a sparse array must have one or two dimensions, got {X.shape}")
    if out is not None:
        batching.check_out(backend, out, shape, dtype)
    if is_sparse(X):
        return Call(backend, partial(batching.fill, axis=axis), shape, axis, dtype)
    return for_array(
        linear, backend, form_of(X), axis, dtype, None if out is None else form_of(out)
    )


def checked_for_parts(linear: Map, arrays: list[Array], out: Array, dtype: Any) -> Call:
    """For what `checked_parts` returns, if those are NumPy, CuPy or sparse arrays."""
    backend, given = backend_for(arrays[0]), parts.joined_dtype(arrays)
    if any(backend_for(array) is not backend for array in arrays):
        raise ValueError("the parts are on different devices; expected all on one")
    dtype, _ = batching.working_dtype(given, linear.is_complex, wanted_dtype(dtype), out)
    shape = arrays[0].shape[0], linear.m
    if out is not None:
        batching.check_out(backend, out, shape, dtype)
    if any(map(is_sparse, arrays)):
        return Call(backend, partial(parts.fill, given=given), shape, 1, dtype)
    forms = tuple(map(form_of, arrays))
    return for_parts(linear, backend, forms, dtype, None if out is None else form_of(out))
