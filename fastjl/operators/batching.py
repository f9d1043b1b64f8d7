"""Runs a map along one axis of an array of any rank, layout and type."""

import copy
import math

import numpy as np

from fastjl import checks
from fastjl.backends import backend_for, is_on_gpu, is_sparse
from fastjl.backends.base import Backend
from fastjl.backends.common.dtypes import (
    FLOAT32,
    Array,
    DType,
    SparseArray,
    in_precision_of,
    is_16_bit,
    result_dtype,
)
from fastjl.backends.common.forms import ArrayForm, form_of, is_same_view, may_overlap
from fastjl.maps.base import Map


def checked_axis(axis: object, shape: tuple[int, ...]) -> int:
    if not shape:
        raise ValueError("got a scalar; expected an array of at least one dimension")
    if type(axis) is int and -len(shape) <= axis < len(shape):
        return axis % len(shape)
    name = f"axis, for shape {shape},"
    return checks.integer(name, axis, -len(shape), len(shape) - 1) % len(shape)


def axis_to_map(linear: Map, shape: tuple[int, ...], axis: int | None) -> int:
    """Counted from the first, once it is known to have the map's length. None is for `matvec`."""
    if axis is None:
        n = linear.n
        if shape == (n, 1):
            return 0
        if not shape or shape[-1] != n:
            raise ValueError(
                f"got shape {shape}; expected ({n},) or ({n}, 1), or a batch (..., {n}). "
                "The columns of a matrix go to matmat()"
            )
        return len(shape) - 1
    axis = checked_axis(axis, shape)
    if shape[axis] != linear.n:
        raise ValueError(
            f"got shape {shape}; an operator of shape {(linear.m, linear.n)} "
            f"expected length {linear.n} along axis {axis}"
        )
    return axis


def result_shape(linear: Map, shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return (*shape[:axis], linear.m, *shape[axis + 1 :])


def working_dtype(
    given: DType, complex_map: bool, wanted: "DType | None", out: Array = None
) -> tuple[DType, DType]:
    """The result's type, and the one that it is computed in. They differ for a 16-bit result."""
    if wanted is None and isinstance(asked := getattr(out, "dtype", None), np.dtype):
        wanted = asked if is_16_bit(asked) else None
    if wanted is None or not is_16_bit(wanted):
        dtype = result_dtype(given, complex_map, wanted)
        return dtype, dtype
    if result_dtype(given, complex_map).kind == "c":
        raise TypeError(f"the result is complex, so it cannot be {wanted}; expected complex64")
    return wanted, FLOAT32


def fill(backend: Backend, linear: Map, x: Array, out: Array, is_new: bool, axis: int) -> None:
    """For checked arguments, within `Backend.run`."""
    target = out if axis == out.ndim - 1 else backend.xp.moveaxis(out, axis, -1)
    if is_16_bit(out.dtype):
        _apply_rounded(backend, linear, x, axis, target, is_new, is_sparse(x))
    else:
        _apply(backend, linear, x, axis, target, is_new, is_sparse(x))


def _apply(
    backend: Backend, linear: Map, x: Array, axis: int, target: Array, is_new: bool, sparse: bool
) -> None:
    """`target` is the result, with the mapped axis last."""
    if sparse:
        backend.require_library("cuSPARSE")
        points = as_csr(x if axis == x.ndim - 1 else x.T, target)
    else:
        points = x if axis == x.ndim - 1 else backend.xp.moveaxis(x, axis, -1)
    natural = target.dtype
    if natural.kind == "c":  # which the caller may have asked of a real result
        natural = result_dtype(points.dtype, linear.is_complex, np.finfo(natural).dtype)
    direct = natural == target.dtype and (is_new or _can_write(linear, points, target, sparse))
    result = target if direct else backend.xp.empty(target.shape, natural)
    if sparse:
        linear.forward_sparse(backend, points, result.reshape(-1, linear.m))
    else:
        fill_directly(backend, linear, points, result)
    if not direct:
        target[...] = result


def _apply_rounded(
    backend: Backend, linear: Map, x: Array, axis: int, target: Array, is_new: bool, sparse: bool
) -> None:
    """For a 16-bit `target`. Only a few points at a time are held in float32, where possible."""
    chunks = [slice(None)]
    if not sparse:
        x, axis = x if axis == x.ndim - 1 else backend.xp.moveaxis(x, axis, -1), x.ndim - 1
        if axis and (is_new or not may_overlap(x, target) or is_same_view(x, target)):
            chunks = backend.row_chunks(len(target), target.size // len(target))
    for chunk in chunks:
        sums = backend.xp.empty(target[chunk].shape, FLOAT32)
        _apply(backend, linear, x if sparse else x[chunk], axis, sums, True, sparse)
        target[chunk] = sums


def as_csr(points: Array, result: Array) -> SparseArray:
    if not is_on_gpu(points) and points.format in ("csr", "csc") and points.nnz:
        # SciPy does not check these when it builds a matrix, and trusts them afterwards.
        indices, length = (
            points.indices[: points.nnz],
            points.shape[-1 if points.format == "csr" else 0],
        )
        if not 0 <= indices.min() <= indices.max() < length:
            raise ValueError(f"the sparse matrix is damaged: expected indices in range({length})")
    rows = (points.reshape(1, -1) if points.ndim == 1 else points).tocsr()
    dtype = in_precision_of(result, rows.dtype.kind == "c")
    if rows.dtype != dtype:  # `astype` would sort the caller's indices, and copy them
        rows = copy.copy(rows)
        rows.data = rows.data.astype(dtype)
    return rows


def fill_directly(backend: Backend, linear: Map, points: Array, result: Array, *_: bool) -> None:
    """`fill` along the last axis, for a `result` that the map may write."""
    if points.ndim == 2:
        linear.forward(backend, points, result)
    elif points.ndim == 1:
        linear.forward(backend, points[None], result[None])
    elif ArrayForm(points.shape, points.strides, points.dtype).merged_stride(slice(-1)) is not None:
        linear.forward(backend, points.reshape(-1, linear.n), result.reshape(-1, linear.m))
    elif 32 * math.prod(points.shape[1:]) >= backend.chunk_elements:
        for index in range(points.shape[0]):
            fill_directly(backend, linear, points[index], result[index])
    else:  # many small slabs: copying a few at a time beats a call for each
        for part in backend.row_chunks(points.shape[0], 8 * math.prod(points.shape[1:])):
            fill_directly(backend, linear, backend.xp.ascontiguousarray(points[part]), result[part])


def _can_write(linear: Map, points: Array, target: Array, sparse: bool) -> bool:
    """Whether the map may work straight into `target`."""
    if not (target.flags.c_contiguous and getattr(target.flags, "aligned", True)):
        return False
    if sparse:
        return not any(
            may_overlap(part, target) for part in (points.data, points.indices, points.indptr)
        )
    return not may_overlap(points, target) or (
        linear.works_in_place and is_same_view(points, target)
    )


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
    check_apart_from_itself(form_of(out))


def check_apart_from_itself(out: ArrayForm) -> None:
    extent = out.dtype.itemsize
    for stride, length in sorted((abs(stride), length) for stride, length in out.long_axes()):
        if stride < extent and 0 not in out.shape:
            raise ValueError(f"out overlaps itself: its strides are {out.strides}")
        extent += stride * (length - 1)
