"""Reads .npy and .npz files, also the sparse ones of SciPy."""

import math
import os
import zipfile
from contextlib import ExitStack
from functools import cache, partial
from typing import IO, Any

import numpy as np
import scipy.sparse
from numpy.lib import format as npy
from numpy.typing import NDArray

from fastjl.backends.common.dtypes import DType
from fastjl.cli.readers.choosing import Candidate, chosen
from fastjl.cli.readers.source import Found, holds_numbers, narrowed, refuse_key
from fastjl.files import scratch_file
from fastjl.stored.blocks import Index, Shape, StoredArray, StoredRows, fortran_chunks
from fastjl.stored.netcdf import text_of

_COPIED_BYTES = 2**20


def npy_header(file: IO[bytes]) -> tuple[Shape, bool, DType]:
    """The shape, whether it is in Fortran order, and the type."""
    version = npy.read_magic(file)
    read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    return read(file)


def _check_length(shape: Shape, dtype: DType, found: int) -> None:
    if dtype.hasobject:  # a pickle, of any length
        narrowed(dtype)
    if found != (expected := math.prod(shape) * dtype.itemsize) and min(shape, default=0) >= 0:
        fault = "is truncated" if found < expected else "has more after its array"
        raise ValueError(f"it {fault}: shape {shape} takes {expected} bytes, and it has {found}")


def _mapped(file: Any, start: int, shape: Shape, in_fortran: bool, dtype: DType) -> StoredArray:
    mapping = partial(np.memmap, file, dtype, "r", start, shape, "F" if in_fortran else "C")
    # A new mapping lets go of the pages that are done with, but in Fortran order none ever is.
    mapped = cache(mapping) if in_fortran else mapping
    chunks = fortran_chunks(shape) if in_fortran else None
    return StoredArray(shape, dtype, lambda at: np.asarray(mapped()[at]), chunks, is_mapped=True)


def from_npy(path: str, key: str | None, opened: ExitStack) -> Found:
    refuse_key(key)
    file = opened.enter_context(open(path, "rb"))  # noqa: SIM115
    shape, in_fortran, dtype = npy_header(file)
    _check_length(shape, dtype, os.path.getsize(path) - file.tell())
    return _mapped(file, file.tell(), shape, in_fortran, dtype), []


def from_npz(path: str, key: str | None, opened: ExitStack) -> Found:
    archive, arrays = opened.enter_context(zipfile.ZipFile(path)), {}
    for member in (name for name in archive.namelist() if name.endswith(".npy")):
        with archive.open(member) as file:
            shape, _, dtype = npy_header(file)
        read = partial(_from_member, archive, member, opened)
        arrays[member[:-4]] = Candidate(shape, read, not holds_numbers(dtype))
    if {"format", "shape", "data"} <= set(arrays):  # as scipy.sparse.save_npz writes
        refuse_key(key)
        layout = text_of(_from_member(archive, "format.npy", opened).whole().item())
        if (
            layout not in ("csr", "csc", "coo")
            or arrays["shape"].shape != (2,)
            or "coords" in arrays
        ):
            return _loaded_by_scipy(path), []
    return chosen(arrays, key), []


def _from_member(archive: zipfile.ZipFile, member: str, opened: ExitStack) -> StoredArray:
    """np.load would read it whole."""
    file = opened.enter_context(archive.open(member))
    (shape, in_fortran, dtype), start = npy_header(file), file.tell()
    _check_length(shape, dtype, archive.getinfo(member).file_size - start)
    if in_fortran:  # its rows are spread over the whole member
        copy, offset = opened.enter_context(scratch_file()), 0
        while content := file.read(_COPIED_BYTES):
            copy.write_at(offset, content)
            offset += len(content)
        return _mapped(copy.file, 0, shape, True, dtype)

    def read(index: Index) -> NDArray[Any]:
        """With no chunks to follow, each block is one stretch, which follows the one before."""
        lengths = [part.stop - part.start for part in index]
        first = sum(part.start * math.prod(shape[axis + 1 :]) for axis, part in enumerate(index))
        file.seek(start + first * dtype.itemsize)
        return np.frombuffer(file.read(math.prod(lengths) * dtype.itemsize), dtype).reshape(lengths)

    return StoredArray(shape, dtype, read)


def _loaded_by_scipy(path: str) -> StoredRows | StoredArray:
    """Its other sparse formats, which are held in memory."""
    whole = scipy.sparse.load_npz(path)
    if hasattr(whole, "check_format"):
        whole.check_format(full_check=True)  # SciPy trusts the indices from here on
    return in_memory(whole)


def in_memory(matrix: Any) -> StoredRows | StoredArray:
    """Of a sparse array of SciPy, of any rank."""
    shape = matrix.shape
    rows = matrix.reshape(shape[0] if shape[1:] else 1, -1).tocsr() if math.prod(shape) else matrix
    if len(shape) == 2:
        return StoredRows(
            shape, rows.dtype, lambda most: (rows[i : i + most] for i in range(0, shape[0], most))
        )

    def read(index: Index) -> NDArray[Any]:
        if len(shape) == 1:
            return rows[:, index[0]].toarray()[0]
        return rows[index[0]].toarray().reshape(-1, *shape[1:])[(slice(None), *index[1:])]

    return StoredArray(shape, rows.dtype, read, (1, *shape[1:]))
