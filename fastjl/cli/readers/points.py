"""Turns what a reader found into points, as the options and the saved operator ask."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from fastjl.array_kinds import is_sparse
from fastjl.backends.common.dtypes import Array
from fastjl.cli.readers.columns import refuse_missing, refuse_repeats
from fastjl.cli.readers.source import Found, Request, explained, narrowed
from fastjl.files import scratch_file
from fastjl.stored.blocks import Index, Shape, Stored, StoredArray, StoredRows, shown
from fastjl.stored.mapped import mapped

_SPOOLED_ROWS = 2**20


@dataclass(frozen=True)
class Source:
    points: Stored  # along its last axis
    stored_shape: Shape  # before --flatten
    notes: Sequence[str]
    columns: Sequence[str] | None  # their names, to be saved with the operator


def source_of(request: Request, found: Found, opened: ExitStack) -> Source:
    array, notes, columns = found.array, [*found.notes], found.columns
    if not array.shape or (isinstance(array, StoredArray) and min(array.shape) < 0):
        raise ValueError(f"it has shape {array.shape}; expected one point per row")
    if isinstance(array, StoredArray) and (author := array.transposed_by):
        array = array.as_written()
        notes.append(f"{request.path} holds a {author} array of size {array.shape}")
    if request.transpose:
        array, columns = _transposed(array, opened), None
    if request.columns is not None:
        if columns is None:
            notes.append(f"{request.path} names no columns, so they are taken in the saved order")
        elif list(columns) != list(request.columns):
            array = _with_columns(array, columns, request.columns)
        columns = request.columns
    _refuse_unexplained_stack(request, array.shape)
    flatten = request.flatten and len(array.shape) > 2
    if isinstance(array, StoredArray):
        return Source(_dense_points(request.path, array, flatten), array.shape, notes, columns)
    return Source(_row_points(request.path, array, flatten), array.shape, notes, columns)


def _refuse_unexplained_stack(request: Request, shape: Shape) -> None:
    if math.prod(shape[1:-1]) > 1 and not (request.flatten or request.last_axis):
        raise ValueError(
            f"it has shape {shown(shape)}. Add --flatten to embed each item of "
            f"{math.prod(shape[1:])} numbers whole, as for images, or --last-axis to embed each "
            f"row of {shape[-1]} apart, as for tokens"
        )


def _transposed(array: Stored, opened: ExitStack) -> Stored:
    if isinstance(array, StoredArray):
        return array.transposed()
    if array.transposed:
        return array.transposed()
    copy, rows = opened.enter_context(scratch_file()), 0
    row_bytes = math.prod(array.shape[1:]) * array.dtype.itemsize
    for batch in array.batches(_SPOOLED_ROWS):
        if is_sparse(batch):
            raise ValueError("its sparse vectors are the points; leave out --transpose")
        copy.write_at(rows * row_bytes, np.ascontiguousarray(batch, array.dtype).ravel())
        rows += len(batch)
    return mapped(copy.file, 0, (rows, *array.shape[1:]), array.dtype).transposed()


def _with_columns(array: Stored, names: Sequence[str], wanted: Sequence[str]) -> StoredRows:
    refuse_missing(names, wanted)
    refuse_repeats(names, wanted)
    places = {name: place for place, name in enumerate(names)}
    order, rows = np.array([places[name] for name in wanted]), array.as_rows()
    shape = array.shape[0], len(order)
    return StoredRows(shape, rows.dtype, lambda most: (x[:, order] for x in rows.batches(most)))


def _dense_points(path: str, array: StoredArray, flatten: bool) -> StoredArray:
    points, dtype = array.flattened() if flatten else array, narrowed(array.dtype)

    def read(index: Index) -> Array:
        with explained(path), np.errstate(over="ignore"):
            return points.read(index).astype(dtype, copy=False)

    return replace(points, dtype=dtype, read=read)


def _row_points(path: str, array: StoredRows, flatten: bool) -> StoredRows:
    shape = (array.shape[0], math.prod(array.shape[1:])) if flatten else array.shape
    dtype = narrowed(array.dtype)

    def batches(most_rows: int) -> Iterator[Array]:
        with explained(path):
            for batch in _read_ahead(array.batches(most_rows)):
                batch = batch.astype(dtype) if dtype != array.dtype else batch
                yield batch.reshape(-1, shape[1]) if flatten else batch

    return StoredRows(shape, dtype, batches)


def _read_ahead(batches: Iterator[Array]) -> Iterator[Array]:
    """The next batch is decoded while this one is embedded and written."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = reader.submit(next, batches, None)
            yield batch
