"""Tells an input file's format from its first bytes, and opens it. Nothing is ever unpickled."""

import os
import zipfile
from typing import IO

from fastjl.cli import dense_sources
from fastjl.cli.source import Source, explained
from fastjl.cli.sparse_sources import SPARSE_MEMBERS, from_sparse_npz

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_ZIP_MAGICS = b"PK\x03\x04", b"PK\x05\x06"


def open_source(path: str, key: str | None = None, flatten: bool = False) -> Source:
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"cannot read {path}: it is not a regular file")
    with open(path, "rb") as file, explained(path):
        start = file.read(9)
        file.seek(0)
        if start.startswith(b"\x93NUMPY"):
            _refuse_key(key)
            return dense_sources.from_npy(path, file, flatten)
        if _is_safetensors(start):
            return dense_sources.from_safetensors(path, key, flatten)
        if start.startswith(_ZIP_MAGICS):
            with zipfile.ZipFile(file) as archive:
                is_sparse = set(archive.namelist()) >= SPARSE_MEMBERS
            if not is_sparse:
                return dense_sources.from_npz(path, key, flatten)
            _refuse_key(key)
            return from_sparse_npz(path, flatten)
        if _is_hdf5(file):
            return dense_sources.from_hdf5(path, key, flatten)
        raise ValueError(
            f"it starts with {start[:6]!r}; expected a .npy, .npz, .safetensors or HDF5 file"
        )


def _refuse_key(key: str | None) -> None:
    if key is not None:
        raise ValueError("it holds one array without a name; leave out --key")


def _is_safetensors(start: bytes) -> bool:
    """The length of a header in 8 bytes, which no text looks like, and then its JSON."""
    return start[4:] == b"\0\0\0\0{"


def _is_hdf5(file: IO[bytes]) -> bool:
    """Its signature may follow a block of the user's own, as in MATLAB's files."""
    offset = 0
    while file.seek(offset) < os.fstat(file.fileno()).st_size:
        if file.read(len(_HDF5_MAGIC)) == _HDF5_MAGIC:
            return True
        offset = max(512, 2 * offset)
    return False
