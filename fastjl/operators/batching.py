"""Plans a map along one axis of an array of any rank, layout and type."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from fastjl import checks
from fastjl.array_kinds import is_on_gpu
from fastjl.backends.base import Backend
from fastjl.backends.common.dtypes import (
    FLOAT32,
    DType,
    SparseArray,
    in_precision_of,
    is_16_bit,
    result_dtype,
)
from fastjl.backends.common.forms import ArrayForm, Form, Parts, SparseForm
from fastjl.backends.steps import NOTHING, Step, by_rows, chained
from fastjl.maps.base import Map, plan_points

# A number, or the method whose rule picks the axis.
Axis: TypeAlias = int | Literal["matvec", "matmat", "__matmul__"]


def checked_axis(axis: object, shape: tuple[int, ...]) -> int:
    if not shape:
        raise ValueError("got a scalar; expected an array of at least one dimension")
    if type(axis) is int and -len(shape) <= axis < len(shape):
        return axis % len(shape)
    name = f"axis, for shape {shape},"
    return checks.integer(name, axis, -len(shape), len(shape) - 1) % len(shape)


def axis_to_map(linear: Map, shape: tuple[int, ...], axis: Axis) -> int:
    """Counted from the first, once it is known to have the map's length."""
    n = linear.n
    if axis == "matvec" or (axis == "__matmul__" and len(shape) == 1):
        if shape == (n, 1):
            return 0
        if not shape or shape[-1] != n:
            raise ValueError(
                f"got shape {shape}; expected ({n},) or ({n}, 1), or a batch (..., {n}). "
                "The columns of a matrix go to matmat()"
            )
        return len(shape) - 1
    if axis == "matmat" and (len(shape) < 2 or shape[-2] != n):
        raise ValueError(f"got shape {shape}; expected ({n}, k)")
    axis = checked_axis(-2 if isinstance(axis, str) else axis, shape)
    if shape[axis] != n:
        raise ValueError(
            f"got shape {shape}; an operator of shape {(linear.m, n)} "
            f"expected length {n} along axis {axis}"
        )
    return axis


def result_shape(linear: Map, shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return (*shape[:axis], linear.m, *shape[axis + 1 :])


def working_dtype(
    given: DType, complex_map: bool, wanted: "DType | None", out: Any = None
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


class Job(NamedTuple):
    linear: Map
    given: Form
    axis: int  # of the input and of the result
    out: ArrayForm
    overlaps: bool = False  # so all must be read before anything is written


def plan(backend: Backend, job: Job) -> tuple[Step, bool]:
    """The step, and whether its result may lie just where its input does."""
    (linear, given, axis, _, overlaps), out, convert = job, job.out.with_axis_last(job.axis), None
    if 0 in out.shape:
        return NOTHING, False
    if isinstance(given, ArrayForm):
        given = given.with_axis_last(axis)
    elif isinstance(given, SparseForm):
        convert, given = _as_rows(backend, given, out, axis < len(given.shape) - 1)
    elif given.role == "joined":
        convert, given = _without_empty_parts(backend, given, out)
    forward = partial(linear.plan, backend, adjoint=False)

    def direct(given: Form, out: ArrayForm) -> Step:
        if isinstance(given, ArrayForm):
            return plan_points(backend, forward, given, out)
        return forward(given, out.as_points())  # type: ignore[arg-type]

    def staged(given: Form, out: ArrayForm) -> Step:
        sums = ArrayForm.contiguous(out.shape, linear.output_dtype(given, out))
        return chained(direct(given, sums), sums, backend.plan_multiple(sums, out))

    is_dense = isinstance(given, ArrayForm)
    is_rounded = is_16_bit(out.dtype) and is_dense and linear.can_round(backend)
    has_its_type = is_rounded or linear.output_dtype(given, out) == out.dtype
    has_its_layout = out.is_contiguous or (
        _are_columns(given, out) and linear.writes_columns(backend, out.dtype)
    )
    is_direct = has_its_type and has_its_layout and not out.misalignment % out.dtype.alignment
    has_rows = len(out.shape) == 2 or (is_dense and len(out.shape) > 2)  # to take in chunks
    if overlaps or not (is_direct or has_rows):
        step = staged(given, out)
    elif is_direct:
        step = direct(given, out)
    else:  # each chunk is read before it is written
        chunks = backend.row_chunks(out.shape[0], math.prod(out.shape[1:]))
        step = by_rows(chunks, staged, given, out)
    if convert:
        return Step(lambda x, *rest: step.run(convert(x), *rest), step.work_bytes, True), False
    return step, given == out and (linear.works_in_place or not is_direct)


def _are_columns(given: Form, out: ArrayForm) -> bool:
    is_matrix = isinstance(given, ArrayForm) and given.points_are_columns
    return is_matrix and out.dtype.char in "fd" and out.transposed().is_contiguous


def _without_empty_parts(
    backend: Backend, parts: Parts, out: ArrayForm
) -> tuple[Callable[[list[Any]], list[Any]] | None, Parts]:
    if all(isinstance(form, ArrayForm) and 0 not in form.shape for form in parts.forms):
        return None, parts
    kept = {
        place: _as_rows(backend, form, out, is_part=True)
        if isinstance(form, SparseForm)
        else (int, form)
        for place, form in enumerate(parts.forms)
        if 0 not in form.shape
    }
    parts = parts._replace(forms=tuple(form for _, form in kept.values()))
    return lambda x: [convert(x[place]) for place, (convert, _) in kept.items()], parts


def _as_rows(
    backend: Backend,
    form: SparseForm,
    out: ArrayForm,
    transposes: bool = False,
    is_part: bool = False,
) -> tuple[Callable[[SparseArray], SparseArray], SparseForm]:
    """A function that gives CSR rows in the result's precision, and their form."""
    lengths = form.shape[::-1] if transposes else form.shape
    shape = (lengths[0], math.prod(lengths[1:])) if is_part or lengths[1:] else (1, lengths[0])
    dtype = in_precision_of(out, form.dtype.kind == "c")

    def convert(x: SparseArray) -> SparseArray:
        backend.require_library("cuSPARSE")
        x = x.T if transposes else x
        return as_csr(x if x.ndim == 2 else x.reshape(shape), dtype)

    return convert, SparseForm(shape, dtype)


def as_csr(points: SparseArray, dtype: DType) -> SparseArray:
    if not is_on_gpu(points) and points.format in ("csr", "csc") and points.nnz:
        # SciPy does not check these when it builds a matrix, and trusts them afterwards.
        indices, length = points.indices[: points.nnz], points.shape[points.format == "csr"]
        if not 0 <= indices.min() <= indices.max() < length:
            raise ValueError(f"the sparse matrix is damaged: expected indices in range({length})")
    rows = points.tocsr()
    if rows.dtype != dtype:  # `astype` would sort the caller's indices, and copy them
        rows = copy.copy(rows)
        rows.data = rows.data.astype(dtype)
    return rows


def check_apart_from_itself(out: ArrayForm) -> None:
    extent = out.dtype.itemsize
    for stride, length in sorted((abs(stride), length) for stride, length in out.long_axes()):
        if stride < extent and 0 not in out.shape:
            raise ValueError(f"out overlaps itself: its strides are {out.strides}")
        extent += stride * (length - 1)
