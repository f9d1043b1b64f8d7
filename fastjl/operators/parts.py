"""Checks the arguments of `Operator.apply_parts`, and runs it on NumPy or CuPy arrays."""

import math
from collections.abc import Iterable, Mapping
from itertools import accumulate, pairwise

import numpy as np

from fastjl.backends import backend_for, is_sparse
from fastjl.backends.base import Backend
from fastjl.backends.dtypes import FLOAT32, Array, DType, is_bfloat16, precision_of, result_dtype
from fastjl.maps.base import Map
from fastjl.maps.parts import Parts
from fastjl.operators.batching import as_csr, check_out, working_dtype
from fastjl.operators.inputs import adapter_for, as_input


def checked_parts(parts: object, n: int) -> list[Array]:
    """The arrays in order, once their shapes are known to join to (batch, n)."""
    if hasattr(parts, "shape") or not isinstance(parts, Iterable):
        raise TypeError(
            f"parts must be a sequence or a dict of arrays, got a {type(parts).__name__}; "
            "one array goes to apply()"
        )
    named = list(parts.items() if isinstance(parts, Mapping) else enumerate(parts))
    arrays: list[Array] = []
    batch = total = 0
    for name, value in named:
        is_like_the_first = bool(arrays) and type(value) is type(arrays[0])  # hundreds usually are
        array = value if is_like_the_first else _checked_array(name, value, arrays[:1])
        shape = array.shape
        if not shape:
            raise ValueError(f"part {name!r} is a scalar; expected the shape (batch, ...)")
        batch = batch if arrays else shape[0]
        if shape[0] != batch:
            raise ValueError(
                f"part {name!r} has shape {tuple(shape)}; expected the first part's batch of "
                f"{batch} along its first axis"
            )
        arrays.append(array)
        total += math.prod(shape[1:])
    if total != n:
        raise ValueError(
            f"the {len(arrays)} parts hold {total} numbers per point; expected {n}. "
            "The first axis of each is the batch"
        )
    return arrays


def _checked_array(name: object, value: object, first: list[Array]) -> Array:
    """`first` holds the first part, unless this is it."""
    kind = type(value).__name__
    if value is None or isinstance(value, Mapping):
        raise TypeError(f"part {name!r} is a {kind}; expected an array")
    if first and adapter_for(value) is not adapter_for(first[0]):
        raise TypeError(
            f"part {name!r} is a {kind}, and the first a {type(first[0]).__name__}; "
            "expected one kind of array"
        )
    return as_input(value)


def apply_to_parts(linear: Map, arrays: list[Array], out: Array, wanted: "DType | None") -> Array:
    backend, given = backend_for(arrays[0]), _joined_dtype({array.dtype for array in arrays})
    if any(backend_for(array) is not backend for array in arrays):
        raise ValueError("the parts are on different devices; expected all on one")
    dtype, working = working_dtype(given, linear.is_complex, wanted, out)
    shape = arrays[0].shape[0], linear.m
    if out is None:
        out = backend.new_result(shape, dtype)
    else:
        check_out(backend, out, shape, dtype)
    if out.size:
        natural = result_dtype(given, linear.is_complex, precision_of(working))
        backend.run(_apply, backend, linear, arrays, given, natural, out, reading=linear)
    return out


def _joined_dtype(dtypes: set[DType]) -> DType:
    for dtype in dtypes:
        precision_of(dtype)  # refuses what holds no numbers
    return np.result_type(*(FLOAT32 if is_bfloat16(dtype) else dtype for dtype in dtypes))


def _apply(
    backend: Backend, linear: Map, arrays: list[Array], given: DType, natural: DType, out: Array
) -> None:
    result = backend.xp.empty(out.shape, natural)  # since `out` may overlap a part
    held = [array for array in arrays if 0 not in array.shape]
    held = [_as_rows(backend, array, result) if is_sparse(array) else array for array in held]
    edges = accumulate((math.prod(array.shape[1:]) for array in held), initial=0)
    parts = Parts(held, [range(*pair) for pair in pairwise(edges)], given)
    linear.forward_parts(backend, parts, result)
    out[...] = result


def _as_rows(backend: Backend, sparse: Array, result: Array) -> Array:
    backend.require_library("cuSPARSE")
    return as_csr(sparse if sparse.ndim == 2 else sparse.reshape(len(result), -1), result)
