"""Tells an input file's format from its first bytes, and opens it. No code in it is ever run."""

import os
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO

from fastjl.cli.readers import groups, numpy_files, parquet, tensors
from fastjl.cli.readers.source import Reader, Source, explained, source_of

FORMATS = "a .npy, .npz, .safetensors, .pt, Parquet, HDF5 or Zarr file"
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_ZIP_MAGICS = b"PK\x03\x04", b"PK\x05\x06"
_TORCH_MAGIC = b"l\xfc\x9cF\xf9 j\xa8P\x19"  # of the files that are no zip archive
_ZARR_ROOTS = "zarr.json", ".zarray", ".zgroup"
_CURES = {
    b"MATLAB 5": "it is a MATLAB file before version 7.3; save it with -v7.3",
    b"CDF": "it is a classic netCDF file; nccopy -k nc4 converts it to netCDF-4",
}


@contextmanager
def open_source(path: str, key: str | None = None, flatten: bool = False) -> Iterator[Source]:
    with ExitStack() as opened:
        with explained(path):
            source = source_of(path, *_reader_for(path)(path, key, opened), flatten)
        yield source


def _reader_for(path: str) -> Reader:
    if any(os.path.isfile(os.path.join(path, name)) for name in _ZARR_ROOTS):
        return groups.from_zarr
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError("it is not a regular file, or the folder of a Zarr store")
    with open(path, "rb") as file:
        start = file.read(32)
        if start.startswith(b"\x93NUMPY"):
            return numpy_files.from_npy
        if start[4:9] == b"\0\0\0\0{":  # the length of a header, and then its JSON
            return tensors.from_safetensors
        if start.startswith(b"PAR1"):
            return parquet.from_parquet
        if start.startswith(b"\x80") and _TORCH_MAGIC in start:
            return tensors.from_torch
        if start.startswith(_ZIP_MAGICS):
            return _reader_for_archive(file)
        if _is_hdf5(file):
            return groups.from_hdf5
    cures = (cure for magic, cure in _CURES.items() if start.startswith(magic))
    raise ValueError(next(cures, f"it starts with {start[:6]!r}; expected {FORMATS}"))


def _reader_for_archive(file: IO[bytes]) -> Reader:
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
    if any(name.endswith("/data.pkl") for name in names):
        return tensors.from_torch
    return groups.from_zarr if set(names) & set(_ZARR_ROOTS) else numpy_files.from_npz


def _is_hdf5(file: IO[bytes]) -> bool:
    """Its signature may follow a block of the user's own, as in MATLAB's files."""
    offset = 0
    while file.seek(offset) < os.fstat(file.fileno()).st_size:
        if file.read(len(_HDF5_MAGIC)) == _HDF5_MAGIC:
            return True
        offset = max(512, 2 * offset)
    return False
