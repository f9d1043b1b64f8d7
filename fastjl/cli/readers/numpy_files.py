"""Reads .npy and .npz files, also the sparse ones of SciPy, and .fvecs files."""

import math
import os
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.sparse
from numpy.lib import format as npy
from numpy.typing import NDArray

from fastjl.backends.common.dtypes import DType
from fastjl.cli.readers.choosing import Candidate, chosen
from fastjl.cli.readers.conversions import suffix_of
from fastjl.cli.readers.source import Found, Request, holds_numbers, narrowed, refuse_key
from fastjl.files import scratch_file
from fastjl.stored.blocks import Index, Shape, StoredArray, StoredRows, slices
from fastjl.stored.mapped import mapped
from fastjl.stored.netcdf import text_of

VECTOR_TYPES = {".fvecs": "<f4", ".ivecs": "<i4", ".bvecs": "u1"}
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


def from_npy(request: Request, opened: ExitStack) -> Found:
    refuse_key(request.key)
    file = opened.enter_context(open(request.path, "rb"))  # noqa: SIM115
    shape, in_fortran, dtype = npy_header(file)
    _check_length(shape, dtype, os.path.getsize(request.path) - file.tell())
    return Found(mapped(file, file.tell(), shape, dtype, in_fortran))


def from_vectors(request: Request, opened: ExitStack) -> Found:
    """Each vector follows its own length, a little-endian int32."""
    refuse_key(request.key)
    file = opened.enter_context(open(request.path, "rb"))  # noqa: SIM115
    dtype, size = np.dtype(VECTOR_TYPES[suffix_of(request.path)]), os.path.getsize(request.path)
    length, skipped = int.from_bytes(file.read(4), "little"), 4 // dtype.itemsize
    count, rest = divmod(size, 4 + length * dtype.itemsize)
    if rest or not length:
        raise ValueError(f"its {size} bytes are no whole number of vectors of length {length}")
    records = mapped(file, 0, (count, skipped + length), dtype)

    def read(index: Index) -> NDArray[Any]:
        rows, columns = index
        block = records.read((rows, slice(0, skipped + columns.stop)))
        if (differs := block[:, :skipped].copy().view("<i4")[:, 0] != length).any():
            raise ValueError(
                f"row {rows.start + differs.argmax()} has not row 0's length, {length}"
            )
        return block[:, skipped + columns.start :]

    return Found(StoredArray((count, length), dtype, read))


def from_npz(request: Request, opened: ExitStack) -> Found:
    path, key = request.path, request.key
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
            return Found(in_memory(scipy.sparse.load_npz(path)))
    return Found(chosen(arrays, key)[1])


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
        return mapped(copy.file, 0, shape, dtype, in_fortran=True)

    def read(index: Index) -> NDArray[Any]:
        """With no chunks to follow, each block is one stretch, which follows the one before."""
        lengths = [part.stop - part.start for part in index]
        first = sum(part.start * math.prod(shape[axis + 1 :]) for axis, part in enumerate(index))
        file.seek(start + first * dtype.itemsize)
        return np.frombuffer(file.read(math.prod(lengths) * dtype.itemsize), dtype).reshape(lengths)

    return StoredArray(shape, dtype, read)


def in_memory(matrix: Any) -> StoredRows | StoredArray:
    """Of a sparse array of SciPy, of any rank."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # SciPy trusts the indices from here on
    shape = matrix.shape
    if len(shape) == 2:
        return _rows_of(matrix)
    rows = matrix.reshape(shape[0] if shape[1:] else 1, -1).tocsr() if math.prod(shape) else matrix

    def read(index: Index) -> NDArray[Any]:
        if len(shape) == 1:
            return rows[:, index[0]].toarray()[0]
        return rows[index[0]].toarray().reshape(-1, *shape[1:])[(slice(None), *index[1:])]

    return StoredArray(shape, rows.dtype, read, (1, *shape[1:]))


def _rows_of(matrix: Any) -> StoredRows:
    def batches(most_rows: int) -> Iterator[Any]:
        rows = matrix.tocsr()
        return (rows[some] for some in slices(rows.shape[0], most_rows))

    return StoredRows(matrix.shape, matrix.dtype, batches, lambda: _rows_of(matrix.T))
