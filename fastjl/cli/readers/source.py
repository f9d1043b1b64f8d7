"""What every reader of an input file gives, and what `fastjl embed` makes of it."""

import importlib
import math
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from types import ModuleType
from typing import TypeAlias

import numpy as np

from fastjl.backends.common.dtypes import Array, DType, is_bfloat16
from fastjl.stored.blocks import Index, Shape, Stored, StoredArray, StoredRows

# An array, and notes for the user on how it was read.
Found: TypeAlias = tuple[Stored, list[str]]
# Takes the path, --key, and a stack that keeps files open until all is embedded.
Reader: TypeAlias = Callable[[str, str | None, ExitStack], Found]


@dataclass(frozen=True)
class Source:
    points: Stored  # along its last axis
    stored_shape: Shape  # before --flatten
    notes: list[str]


def source_of(path: str, array: Stored, notes: list[str], flatten: bool) -> Source:
    if isinstance(array, StoredArray) and array.is_transposed:
        array = array.as_written()
        notes = [*notes, f"{path} holds a MATLAB array of size {array.shape}; its rows are read"]
    if not array.shape or min(array.shape) < 0:
        raise ValueError(f"it has shape {array.shape}; expected one point per row")
    flatten = flatten and len(array.shape) > 2
    if isinstance(array, StoredArray):
        return Source(_dense_points(path, array, flatten), array.shape, notes)
    return Source(_row_points(path, array, flatten), array.shape, notes)


def _dense_points(path: str, array: StoredArray, flatten: bool) -> StoredArray:
    points, dtype = array.flattened() if flatten else array, narrowed(array.dtype)

    def read(index: Index) -> Array:
        with explained(path), np.errstate(over="ignore"):
            return points.read(index).astype(dtype, copy=False)

    is_mapped = points.is_mapped and dtype == points.dtype
    return replace(points, dtype=dtype, read=read, is_mapped=is_mapped)


def _row_points(path: str, array: StoredRows, flatten: bool) -> StoredRows:
    shape = (array.shape[0], math.prod(array.shape[1:])) if flatten else array.shape
    dtype = narrowed(array.dtype)

    def batches(most_rows: int) -> Iterator[Array]:
        with explained(path):
            for batch in array.batches(most_rows):
                batch = batch.astype(dtype) if dtype != array.dtype else batch
                yield batch.reshape(-1, shape[1]) if flatten else batch

    return StoredRows(shape, dtype, batches)


@contextmanager
def explained(path: str) -> Iterator[None]:
    """Makes errors name the file, so that none is blamed on OUT."""
    try:
        yield
    except (ValueError, OSError) as error:
        if getattr(error, "filename", None):
            raise
        raise ValueError(f"cannot read {path}: {error}") from error
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        IndexError,
        OverflowError,
        RuntimeError,
        SyntaxError,
        tokenize.TokenError,
    ) as error:
        raise ValueError(f"cannot read {path}: it is truncated or damaged ({error})") from error


def holds_numbers(dtype: DType) -> bool:
    return dtype.kind in "biufc" or is_bfloat16(dtype)


def narrowed(dtype: DType) -> DType:
    """The type in which such values are embedded. Extended precision is read as double."""
    if not holds_numbers(dtype):
        raise ValueError(f"it holds values of dtype {dtype}; expected numbers")
    return np.dtype({"g": "d", "G": "D"}.get(dtype.char, dtype))


def library(name: str, extra: str, path: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"reading {path} needs {name}: install the {extra} extra") from error


def refuse_key(key: str | None) -> None:
    if key is not None:
        raise ValueError("it holds one array without a name; leave out --key")
