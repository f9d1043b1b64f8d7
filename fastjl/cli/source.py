"""What every reader of an input file gives, and the pieces that they share."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

import numpy as np
from numpy.lib import format as npy

from fastjl.backends.dtypes import Array, DType, is_bfloat16

PIECE_BYTES = 2**26


@dataclass(frozen=True)
class Source:
    """Points along the last axis of `shape`."""

    shape: tuple[int, ...]
    dtype: DType
    pieces: Callable[[int], Iterator[Array]]  # takes the most rows per piece; yields them in order
    stored_shape: tuple[int, ...]  # in the file, before --flatten


def points_shape(shape: tuple[int, ...], flatten: bool) -> tuple[int, ...]:
    if not shape or min(shape) < 0:
        raise ValueError(f"it has shape {shape}; expected one point per row")
    return (shape[0], math.prod(shape[1:])) if flatten and len(shape) > 2 else shape


@contextmanager
def explained(path: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from error
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        IndexError,
        OverflowError,
        SyntaxError,
        tokenize.TokenError,
    ) as error:
        raise ValueError(f"cannot read {path}: it is truncated or damaged ({error})") from error


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, DType]:
    """The shape, whether it is in Fortran order, and the type."""
    version = npy.read_magic(file)
    read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    return read(file)


def narrowed(dtype: DType) -> DType:
    """The type in which such values are embedded. Extended precision is read as double."""
    if dtype.kind not in "biufc" and not is_bfloat16(dtype):
        raise ValueError(f"it holds values of dtype {dtype}; expected numbers")
    return np.dtype({"g": "d", "G": "D"}.get(dtype.char, dtype))
