"""Runs a map along one axis of an array of any rank, layout and type."""

import math
from itertools import pairwise

import numpy as np

from fastjl import checks
from fastjl.backends import backend_for, is_cupy, is_on_gpu, is_sparse
from fastjl.backends.base import Backend
from fastjl.backends.dtypes import (
    FLOAT32,
    Array,
    DType,
    SparseArray,
    in_precision_of,
    is_16_bit,
    result_dtype,
)
from fastjl.maps.base import Map


def checked_axis(axis: object, shape: tuple[int, ...]) -> int:
    if not shape:
        raise ValueError("got a scalar; expected an array of at least one dimension")
    if type(axis) is int and -len(shape) <= axis < len(shape):
        return axis % len(shape)
    name = f"axis, for shape {shape},"
    return checks.integer(name, axis, -len(shape), len(shape) - 1) % len(shape)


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


def apply_along(linear: Map, x: Array, axis: int, out: Array, wanted: "DType | None") -> Array:
    """`axis` is not negative, and `x` has the map's length along it."""
    dtype, working = working_dtype(x.dtype, linear.is_complex, wanted, out)
    sparse = is_sparse(x)
    if sparse and x.ndim > 2:
        raise ValueError(f"a sparse array must have one or two dimensions, got {x.shape}")
    backend = backend_for(x)
    xp, moved = backend.xp, axis != x.ndim - 1
    before, after, is_new = x.shape[:axis], x.shape[axis + 1 :], out is None
    if is_new:
        target = backend.new_result((*before, *after, linear.m), dtype)
        out = xp.moveaxis(target, -1, axis) if moved else target
    else:
        check_out(backend, out, (*before, linear.m, *after), dtype)
        target = xp.moveaxis(out, axis, -1) if moved else out
    if target.size and dtype is not working:
        backend.run(_apply_rounded, backend, linear, x, axis, target, sparse, reading=linear)
    elif target.size:
        backend.run(_apply, backend, linear, x, axis, target, is_new, sparse, reading=linear)
        may_repeat = linear.repeats is not Map.repeats and wanted is None and is_cupy(x)
        if may_repeat and x.ndim <= 2 and x.dtype.kind != "c":
            backend.run(_remember, backend, linear, x, axis, out, is_new)
    return out


def _remember(backend: Backend, linear: Map, x: Array, axis: int, out: Array, is_new: bool) -> None:
    points, target = (a[None] if a.ndim == 1 else a if axis else a.T for a in (x, out))
    if target.flags.c_contiguous and not backend.may_overlap(x, out):
        repeat = linear.repeatable(backend, points, target, out)
        if repeat:
            linear.repeats.remember(x, axis, None if is_new else out, repeat)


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
    direct = natural == target.dtype and (
        is_new or _can_write(backend, linear, points, target, sparse)
    )
    result = target if direct else backend.xp.empty(target.shape, natural)
    if sparse:
        linear.forward_sparse(backend, points, result.reshape(-1, linear.m))
    else:
        _fill(backend, linear, points, result)
    if not direct:
        target[...] = result


def _apply_rounded(
    backend: Backend, linear: Map, x: Array, axis: int, target: Array, sparse: bool
) -> None:
    """For a 16-bit `target`. Only a few points at a time are held in float32, where possible."""
    chunks = [slice(None)]
    if not sparse:
        x, axis = backend.xp.moveaxis(x, axis, -1), x.ndim - 1
        if axis and (_is_same_view(backend, x, target) or not backend.may_overlap(x, target)):
            chunks = list(backend.row_chunks(len(target), target.size // len(target)))
    for chunk in chunks:
        sums = backend.xp.empty(target[chunk].shape, FLOAT32)
        _apply(backend, linear, x if sparse else x[chunk], axis, sums, True, sparse)
        target[chunk] = sums


def _is_same_view(backend: Backend, a: Array, b: Array) -> bool:
    same_layout = (a.shape, a.strides, a.dtype) == (b.shape, b.strides, b.dtype)
    return same_layout and backend.address(a) == backend.address(b)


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
    return rows if rows.dtype == dtype else rows.astype(dtype)


def _fill(backend: Backend, linear: Map, points: Array, result: Array) -> None:
    if points.ndim == 2:
        linear.forward(backend, points, result)
    elif points.ndim == 1:
        linear.forward(backend, points[None], result[None])
    elif _leading_axes_merge(points):
        linear.forward(backend, points.reshape(-1, linear.n), result.reshape(-1, linear.m))
    elif 32 * math.prod(points.shape[1:]) >= backend.chunk_elements:
        for index in range(points.shape[0]):
            _fill(backend, linear, points[index], result[index])
    else:  # many small slabs: copying a few at a time beats a call for each
        for part in backend.row_chunks(points.shape[0], 8 * math.prod(points.shape[1:])):
            _fill(backend, linear, backend.xp.ascontiguousarray(points[part]), result[part])


def _long_axes(shape: tuple[int, ...], strides: tuple[int, ...]) -> list[tuple[int, int]]:
    return [(stride, length) for stride, length in zip(strides, shape, strict=True) if length > 1]


def _leading_axes_merge(points: Array) -> bool:
    axes = _long_axes(points.shape[:-1], points.strides[:-1])
    return all(outer == stride * length for (outer, _), (stride, length) in pairwise(axes))


def _can_write(backend: Backend, linear: Map, points: Array, target: Array, sparse: bool) -> bool:
    """Whether the map may work straight into `target`."""
    if not backend.can_write(target):
        return False
    if sparse:
        parts = points.data, points.indices, points.indptr
        return not any(backend.may_overlap(part, target) for part in parts)
    if not backend.may_overlap(points, target):
        return True
    same_layout = points.dtype == target.dtype and points.flags.c_contiguous
    same_view = same_layout and backend.address(points) == backend.address(target)
    return bool(linear.works_in_place and same_view)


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
    if out.size and not out.flags.c_contiguous:
        extent = out.itemsize
        for stride, length in sorted(_long_axes(shape, tuple(map(abs, out.strides)))):
            if stride < extent:
                raise ValueError(f"out overlaps itself: its strides are {out.strides}")
            extent += stride * (length - 1)
