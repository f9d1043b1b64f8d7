"""Applies operators to stored arrays, a block at a time. The result is a NumPy array."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl.backends import cpu
from fastjl.backends.common.dtypes import Array, DType, wanted_dtype
from fastjl.operators.batching import Axis, axis_to_map, result_shape, working_dtype
from fastjl.operators.calls import check_out
from fastjl.operators.inputs import on_host
from fastjl.operators.operator import Operator
from fastjl.operators.parts import GivenParts, checked_parts
from fastjl.stored import blocks
from fastjl.stored.blocks import Index, Stored, StoredArray, StoredRows

_MOST_SUMS = 2**24  # for one block of points


def apply(operator: Operator, X: Stored, axis: Axis, out: Any, dtype: Any) -> NDArray[Any]:
    if isinstance(X, StoredArray) and X.transposed_by and axis == -1:
        X = _rows_as_written(X, operator.shape[1])
    axis = axis_to_map(operator._map, X.shape, axis)
    rounded, working = working_dtype(X.dtype, operator._map.is_complex, wanted_dtype(dtype), out)
    shape = result_shape(operator._map, X.shape, axis)
    if out is not None:
        check_out(cpu.backend(), out, shape, rounded)
    if isinstance(X, StoredArray) and X.lazy is not None:
        from fastjl.adapters.dask_arrays import computed

        return _delivered(computed(operator, X.lazy, axis, working), rounded, out)
    sums = np.empty(shape, working)
    for index, block in embedded_blocks(operator, X, axis, working):
        sums[index] = block
    return _delivered(sums, rounded, out)


def _rows_as_written(X: StoredArray, n: int) -> StoredArray:
    if X.shape[0] != n:
        raise ValueError(
            f"got a {X.transposed_by} array of size {X.shape[::-1]}, which h5py shows transposed; "
            f"expected rows of length {n}. If its columns are the points, pass axis=1"
        )
    return X.as_written()


def embedded_blocks(
    operator: Operator,
    X: Stored,
    axis: int,
    dtype: DType,
    to_device: Callable[[Array], Array] = lambda block: block,
) -> Iterator[tuple[Index, NDArray[Any]]]:
    """Blocks of the result, each with its place. The file's chunks decide their shape."""
    (m, n), shape = operator.shape, result_shape(operator._map, X.shape, axis)
    if not math.prod(shape):
        return

    def embedded(columns: slice, block: Array) -> NDArray[Any]:
        part = operator if columns == slice(0, n) else operator.columns(columns.start, columns.stop)
        return on_host(part.apply(to_device(block), axis, dtype=dtype))

    if isinstance(X, StoredRows) and axis == 0:
        assert X.transposed
        for index, sums in embedded_blocks(operator, X.transposed(), 1, dtype, to_device):
            yield index[::-1], sums.T
    elif isinstance(X, StoredRows):
        first, rest = 0, [slice(0, length) for length in shape[1:]]
        for batch in X.batches(max(1, _MOST_SUMS // math.prod(shape[1:]))):
            yield (slice(first, first + batch.shape[0]), *rest), embedded(slice(0, n), batch)
            first += batch.shape[0]
    else:
        block = X.block_shape(whole_axis=None if operator._map.columns_at_once == 1 else axis)
        ranges = blocks.slices(n, block[axis])
        block = blocks.shrunk([*block[:axis], m, *block[axis + 1 :]], axis, _MOST_SUMS)
        for index in blocks.indices(shape, block):
            terms = (embedded(c, X.read((*index[:axis], c, *index[axis + 1 :]))) for c in ranges)
            sums = next(terms)
            for term in terms:
                with np.errstate(all="ignore"):
                    sums += term
            yield index, sums


def apply_parts(operator: Operator, given: GivenParts, out: Any, dtype: Any) -> NDArray[Any]:
    """Some of the parts may be in memory."""
    parts = checked_parts(given, operator.shape[1])
    if any(isinstance(part, StoredRows) or getattr(part, "transposed_by", None) for part in parts):
        raise TypeError(
            "a part is a MATLAB or Loom array, which h5py shows transposed, or a sparse group; "
            "load it first, with the batch along its first axis"
        )
    batch, m = parts[0].shape[0], operator.shape[0]
    none_of_them = [np.empty((0, *part.shape[1:]), part.dtype) for part in parts]
    natural = operator.apply_parts(none_of_them, dtype=dtype).dtype
    rounded, working = working_dtype(natural, False, wanted_dtype(dtype), out)
    if out is not None:
        check_out(cpu.backend(), out, (batch, m), rounded)
    sums = np.empty((batch, m), working)
    row_bytes = sum(math.prod(part.shape[1:]) * part.dtype.itemsize for part in parts)
    for rows in blocks.slices(batch, max(1, blocks.BLOCK_BYTES // row_bytes)):
        sums[rows] = operator.apply_parts([_rows(part, rows) for part in parts], dtype=working)
    return _delivered(sums, rounded, out)


def _rows(part: Any, rows: slice) -> Array:
    if not isinstance(part, StoredArray):
        return part[rows]
    return part.read((rows, *(slice(0, length) for length in part.shape[1:])))


def _delivered(sums: NDArray[Any], dtype: DType, out: Any) -> NDArray[Any]:
    with np.errstate(all="ignore"):
        if out is None:
            return sums.astype(dtype, copy=False)
        out[...] = sums
    return out
