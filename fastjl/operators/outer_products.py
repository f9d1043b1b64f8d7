"""Checks the arguments of `apply_outer`, and runs it on NumPy or CuPy arrays."""

from functools import partial
from typing import Any

import numpy as np

from fastjl.backends import backend_for, is_cupy
from fastjl.backends.base import Backend
from fastjl.backends.common.dtypes import Array, DType, precision_of, wanted_dtype
from fastjl.maps.algebra import Product
from fastjl.maps.base import Map
from fastjl.maps.outer import DiagonalBlocks
from fastjl.operators import batching
from fastjl.operators.calls import Call
from fastjl.operators.parts import joined_dtype


def steps_of(linear: Map) -> tuple[DiagonalBlocks, Map | None]:
    """Those of an outer sketch: its blocks, and their fold if it has one."""
    blocks, fold = (linear.right, linear.left) if isinstance(linear, Product) else (linear, None)
    assert isinstance(blocks, DiagonalBlocks)
    return blocks, fold


def batch_shape(sides: tuple[int, int], left: Any, right: Any) -> tuple[int, ...]:
    """The leading axes of factors of those shapes."""
    left, right = tuple(left), tuple(right)
    fit = min(len(left), len(right)) >= 2 and left[:-1] == right[:-1]
    if not fit or (left[-1], right[-1]) != sides:
        raise ValueError(
            f"got factors of shapes {left} and {right}; expected (..., T, {sides[0]}) and "
            f"(..., T, {sides[1]}), with the same leading axes"
        )
    return left[:-2]


def apply_to_arrays(linear: Map, left: Array, right: Array, out: Array, dtype: Any) -> Array:
    blocks, _ = steps_of(linear)
    if not all(isinstance(factor, np.ndarray) or is_cupy(factor) for factor in (left, right)):
        kinds = f"a {type(left).__name__} and a {type(right).__name__}"
        raise TypeError(f"got {kinds}; expected dense arrays of NumPy or CuPy, or two tensors")
    if (backend := backend_for(left)) is not backend_for(right):
        raise ValueError("the factors are on different devices; expected both on one")
    shape = *batch_shape((blocks.left.n, blocks.right.n), left.shape, right.shape), linear.m
    dtype, _ = batching.working_dtype(joined_dtype((left, right)), False, wanted_dtype(dtype), out)
    if out is not None:
        batching.check_out(backend, out, shape, dtype)
    return call_for(linear, backend, left, right, dtype).on_arrays(linear, (left, right), out)


def call_for(
    linear: Map,
    backend: Backend,
    left: Array,
    right: Array,
    dtype: DType,
    is_embedded: bool = False,
) -> Call:
    """For checked factors. It holds the launch plans of calls like this one."""
    forms = tuple((factor.shape, factor.strides, factor.dtype) for factor in (left, right))
    key, shape = ("outer", backend, forms, dtype, is_embedded), (*left.shape[:-2], linear.m)
    return linear.calls.get(key) or linear.remember(
        key, Call(backend, partial(_fill, is_embedded=is_embedded), shape, len(shape) - 1, dtype)
    )


def _fill(
    backend: Backend,
    linear: Map,
    factors: tuple[Array, Array],
    out: Array,
    is_new: bool,
    is_embedded: bool,
) -> None:
    (blocks, fold), count, real = steps_of(linear), out.size // linear.m, precision_of(out.dtype)
    left, right = (factor.reshape(count, *factor.shape[-2:]) for factor in factors)

    def embedded(left: Array, right: Array, result: Array = None) -> Array:
        result = backend.xp.empty((count, linear.m), real) if result is None else result
        sums = backend.xp.empty((count, blocks.m), real) if fold else result
        if left.shape[1]:
            blocks.forward_outer(backend, left, right, sums, is_embedded)
        else:
            sums[...] = 0
        if fold:
            fold.forward(backend, sums, result)
        return result

    if "c" in (left.dtype.kind, right.dtype.kind):
        terms = (
            embedded(a, b) * (i * j) for a, i in _components(left) for b, j in _components(right)
        )
        out[...] = sum(terms).reshape(out.shape)  # type: ignore[union-attr]
    elif is_new and out.dtype == real:
        embedded(left, right, out.reshape(count, linear.m))
    else:  # the caller's `out` may be strided, or overlap a factor
        out[...] = embedded(left, right).reshape(out.shape)


def _components(x: Array) -> list[tuple[Array, complex]]:
    return [(x.real, 1), (x.imag, 1j)] if x.dtype.kind == "c" else [(x, 1)]
