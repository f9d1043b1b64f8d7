"""Tells an input file's format from its first bytes, and opens it. No code in it is ever run."""

import codecs
import glob
import gzip
import os
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import IO

from fastjl.cli.readers import (
    arrow_files,
    conversions,
    groups,
    numpy_files,
    scipy_files,
    tensors,
    text,
)
from fastjl.cli.readers.points import Source, source_of
from fastjl.cli.readers.source import Reader, Request, explained
from fastjl.cli.readers.text_layout import GZIP_MAGIC

FORMATS = (
    "a .npy, .npz, .safetensors, .pt or .fvecs file, CSV, Parquet, Arrow, HDF5, Zarr, MATLAB or "
    "Matrix Market"
)
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_ZIP_MAGICS = b"PK\x03\x04", b"PK\x05\x06"
_TORCH_MAGIC = b"l\xfc\x9cF\xf9 j\xa8P\x19"  # of the files that are no zip archive
_ZARR_ROOTS = "zarr.json", ".zarray", ".zgroup"
_TABLES = arrow_files.from_file, arrow_files.from_folder, text.from_text
_START_BYTES = 512


@contextmanager
def open_source(request: Request) -> Iterator[Source]:
    request = replace(request, path=scipy_files.matrix_in_10x_folder(request.path) or request.path)
    with ExitStack() as opened:
        with explained(request.path):
            reader = _reader_for(request.path)
            if request.exclude and reader not in _TABLES:
                raise ValueError("it is no table; leave out --exclude")
            if (request.decimal or request.header is not None) and reader is not text.from_text:
                raise ValueError("it is no table of text; leave out --header and --decimal")
            source = source_of(request, reader(request, opened), opened)
        yield source


def _reader_for(path: str) -> Reader:
    if any(os.path.isfile(os.path.join(path, name)) for name in _ZARR_ROOTS):
        return groups.from_zarr
    if os.path.isdir(path) or (not os.path.exists(path) and glob.glob(path, recursive=True)):
        return arrow_files.from_folder
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError("it is not a regular file; save what it gives in one first")
    with open(path, "rb") as file:
        start = file.read(_START_BYTES)
        if start.startswith(b"\x93NUMPY"):
            return numpy_files.from_npy
        if start.startswith(GZIP_MAGIC):
            with gzip.open(path) as unpacked:
                return _reader_for_text(path, unpacked.read(_START_BYTES), is_packed=True)
        if conversions.suffix_of(path) in numpy_files.VECTOR_TYPES:  # which have no signature
            return numpy_files.from_vectors
        if start[4:9] == b"\0\0\0\0{":  # the length of a header, and then its JSON
            return tensors.from_safetensors
        if start.startswith(arrow_files.MAGICS) and not _is_text(start):  # PAR1 is also a gene
            return arrow_files.from_file
        if start.startswith(b"\x80") and _TORCH_MAGIC in start[:32]:
            return tensors.from_torch
        if start.startswith(_ZIP_MAGICS):
            return _reader_for_archive(path, file)
        if _is_hdf5(file):
            return groups.from_hdf5
    if not _is_text(start) and (start.startswith(b"MATLAB") or path.lower().endswith(".mat")):
        return scipy_files.from_matlab
    return _reader_for_text(path, start, is_packed=False)


def _is_text(start: bytes) -> bool:
    return not any(byte < 8 for byte in start)


def _reader_for_text(path: str, start: bytes, is_packed: bool) -> Reader:
    if start.startswith(scipy_files.MATRIX_MARKET_MAGIC):
        return scipy_files.from_matrix_market
    conversions.refuse_known(path, start)
    if not start.removeprefix(codecs.BOM_UTF8):
        raise ValueError("it is empty")
    if not _is_text(start):
        raise ValueError("it is compressed; unpack it first" if is_packed else conversions.UNKNOWN)
    return text.from_text


def _reader_for_archive(path: str, file: IO[bytes]) -> Reader:
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
    if any(name.endswith("/data.pkl") for name in names):
        return tensors.from_torch
    if set(names) & set(_ZARR_ROOTS):
        return groups.from_zarr
    if names and not any(name.endswith(".npy") for name in names):
        conversions.refuse_known(path, b"")
        raise ValueError("it is a zip archive of other files; unpack it first")
    return numpy_files.from_npz


def _is_hdf5(file: IO[bytes]) -> bool:
    """Its signature may follow a block of the user's own, as in MATLAB's files."""
    offset = 0
    while file.seek(offset) < os.fstat(file.fileno()).st_size:
        if file.read(len(_HDF5_MAGIC)) == _HDF5_MAGIC:
            return True
        offset = max(512, 2 * offset)
    return False
