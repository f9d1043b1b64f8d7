"""Reads .npy and sparse .npz files a few rows at a time. Nothing is ever unpickled."""

import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from fastjl.backends.dtypes import Array, DType

_PIECE_BYTES = 2**26
_INTERLEAVED_ROWS = 1024  # in Fortran order, fewer would read each page of the file many times


@dataclass(frozen=True)
class Source:
    shape: tuple[int, ...]
    dtype: DType
    pieces: Callable[[int], Iterator[Array]]  # takes the most rows per piece; yields them in order


def open_source(path: str) -> Source:
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"cannot read {path}: it is not a regular file")
    with open(path, "rb") as file, _explained(path):
        magic = file.read(6)
        file.seek(0)
        if magic == b"\x93NUMPY":
            return _dense(path, file)
        if magic.startswith(b"PK"):
            return _sparse(path)
        raise ValueError(f"it starts with {magic!r}; expected a .npy file or a sparse .npz")


@contextmanager
def _explained(path: str) -> Iterator[None]:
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


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, DType]:
    version = npy.read_magic(file)
    read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, fortran_order, dtype = read(file)
    if dtype.kind not in "biufc":
        raise ValueError(f"it holds values of dtype {dtype}; expected numbers")
    return shape, fortran_order, dtype


def _narrowed(dtype: DType) -> DType:
    """Extended precision is read as double."""
    return np.dtype({"g": "d", "G": "D"}.get(dtype.char, dtype))


def _dense(path: str, file: IO[bytes]) -> Source:
    shape, fortran_order, dtype = _header(file)
    if not shape or min(shape) < 0:
        raise ValueError(f"it has shape {shape}; expected one point per row")
    expected, found = math.prod(shape) * dtype.itemsize, os.path.getsize(path) - file.tell()
    if found != expected:
        fault = "is truncated" if found < expected else "has more after its array"
        raise ValueError(f"it {fault}: shape {shape} takes {expected} bytes, and it has {found}")
    if not expected:
        return Source(shape, _narrowed(dtype), lambda _: iter(()))
    values = np.memmap(path, dtype, "r", file.tell(), shape, "F" if fortran_order else "C")

    def pieces(most_rows: int) -> Iterator[Array]:
        rows = _PIECE_BYTES // (shape[-1] * dtype.itemsize)
        if fortran_order and dtype == _narrowed(dtype):
            rows = max(rows, _INTERLEAVED_ROWS)
        for piece in _split(np.atleast_2d(np.asarray(values)), max(1, min(rows, most_rows))):
            with np.errstate(over="ignore"):
                narrowed = piece.astype(_narrowed(dtype), copy=False)
            yield narrowed

    return Source(shape, _narrowed(dtype), pieces)


def _split(values: Array, rows: int) -> Iterator[Array]:
    step = rows // math.prod(values.shape[1:-1])
    for first in range(0, len(values), max(1, step)):
        yield from [values[first : first + step]] if step else _split(values[first], rows)


def _sparse(path: str) -> Source:
    import scipy.sparse

    with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
        if not {"format", "shape", "data"} <= set(archive.files):
            raise ValueError(
                f"it is an archive of {archive.files[:5]}; expected one from scipy.sparse.save_npz"
            )
        shape = tuple(map(int, archive["shape"]))
        if len(shape) == 2 and archive["format"].item() in (b"csr", "csr"):
            with archive.zip.open("data.npy") as data:
                dtype = _narrowed(_header(data)[2])
            starts = archive["indptr"].astype(np.int64)
            if starts.shape != (shape[0] + 1,) or starts[0] != 0 or (np.diff(starts) < 0).any():
                raise ValueError("its row pointers are damaged")
            return Source(shape, dtype, lambda rows: _stream_csr(path, shape[1], starts, rows))

    whole = scipy.sparse.load_npz(path)
    if hasattr(whole, "check_format"):
        whole.check_format(full_check=True)  # SciPy trusts the indices from here on
    whole = whole.reshape(-1, shape[-1]).tocsr().astype(_narrowed(whole.dtype), copy=False)
    return Source(
        shape,
        whole.dtype,
        lambda rows: (whole[i : i + rows] for i in range(0, whole.shape[0], rows)),
    )


def _stream_csr(path: str, n: int, starts: NDArray[Any], most_rows: int) -> Iterator[Array]:
    from scipy.sparse import csr_array

    with (
        _explained(path),
        zipfile.ZipFile(path) as archive,
        archive.open("data.npy") as data,
        archive.open("indices.npy") as indices,
    ):
        members = [(member, _header(member)[2]) for member in (data, indices)]
        first = 0
        while first < len(starts) - 1:
            fitting = np.searchsorted(starts, starts[first] + _PIECE_BYTES // 16, side="right") - 1
            last = max(first + 1, min(int(fitting), first + most_rows))
            count = int(starts[last] - starts[first])
            values, columns = (
                np.frombuffer(member.read(count * dtype.itemsize), dtype, count).astype(
                    _narrowed(dtype).newbyteorder("=")
                )
                for member, dtype in members
            )
            if count and not (
                columns.dtype.kind in "iu" and 0 <= columns.min() <= columns.max() < n
            ):
                raise ValueError(f"its column indices are damaged; expected them in range({n})")
            pointers = starts[first : last + 1] - starts[first]
            yield csr_array((values, columns, pointers), shape=(last - first, n))
            first = last
