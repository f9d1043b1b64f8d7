"""Reads the sparse .npz files of SciPy, streaming those in CSR format."""

import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fastjl.backends.dtypes import Array
from fastjl.cli import source
from fastjl.cli.source import Source, explained, narrowed, npy_header, points_shape

SPARSE_MEMBERS = {"format.npy", "shape.npy", "data.npy"}


def from_sparse_npz(path: str, flatten: bool) -> Source:
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
        shape = tuple(map(int, archive["shape"]))
        if len(shape) == 2 and archive["format"].item() in (b"csr", "csr"):
            with archive.zip.open("data.npy") as data:
                dtype = narrowed(npy_header(data)[2])
            starts = archive["indptr"].astype(np.int64)
            if starts.shape != (shape[0] + 1,) or starts[0] != 0 or (np.diff(starts) < 0).any():
                raise ValueError("its row pointers are damaged")
            return Source(
                shape, dtype, lambda rows: _stream_csr(path, shape[1], starts, rows), shape
            )

    whole, stored, shape = scipy.sparse.load_npz(path), shape, points_shape(shape, flatten)
    if hasattr(whole, "check_format"):
        whole.check_format(full_check=True)  # SciPy trusts the indices from here on
    whole = whole.reshape(-1, shape[-1]).tocsr().astype(narrowed(whole.dtype), copy=False)
    return Source(
        shape,
        whole.dtype,
        lambda rows: (whole[i : i + rows] for i in range(0, whole.shape[0], rows)),
        stored,
    )


def _stream_csr(path: str, n: int, starts: NDArray[Any], most_rows: int) -> Iterator[Array]:
    with (
        explained(path),
        zipfile.ZipFile(path) as archive,
        archive.open("data.npy") as data,
        archive.open("indices.npy") as indices,
    ):
        members = [(member, npy_header(member)[2]) for member in (data, indices)]
        first = 0
        while first < len(starts) - 1:
            fitting = (
                np.searchsorted(starts, starts[first] + source.PIECE_BYTES // 16, side="right") - 1
            )
            last = max(first + 1, min(int(fitting), first + most_rows))
            count = int(starts[last] - starts[first])
            values, columns = (
                np.frombuffer(member.read(count * dtype.itemsize), dtype, count).astype(
                    narrowed(dtype).newbyteorder("=")
                )
                for member, dtype in members
            )
            if count and not (
                columns.dtype.kind in "iu" and 0 <= columns.min() <= columns.max() < n
            ):
                raise ValueError(f"its column indices are damaged; expected them in range({n})")
            pointers = starts[first : last + 1] - starts[first]
            yield scipy.sparse.csr_array((values, columns, pointers), shape=(last - first, n))
            first = last
