"""Opens other libraries' stored arrays, without importing any of them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl.array_kinds import kind_of
from fastjl.stored import hdf5, netcdf, sparse
from fastjl.stored.blocks import Index, Stored, StoredArray, StoredRows, first_place


def as_stored(x: object) -> Stored | None:
    """None for anything else, such as an array in memory."""
    if isinstance(x, StoredArray | StoredRows):
        return x
    opener = _OPENERS.get(kind_of(type(x)))
    return opener(x) if opener else None


def from_array(x: Any, chunks: Any = None) -> StoredArray:
    """Of anything that takes slices."""
    return StoredArray(tuple(x.shape), np.dtype(x.dtype), lambda at: np.asarray(x[at]), chunks)


def from_zarr(x: Any) -> StoredArray:
    attributes = dict(x.attrs)
    if "_ARRAY_DIMENSIONS" in attributes and x.fill_value is not None:  # xarray's, in format 2
        attributes.setdefault("_FillValue", x.fill_value)
    return netcdf.unpacked(from_array(x, x.chunks), attributes, is_netcdf=False)


def _from_h5netcdf(x: Any) -> StoredArray:
    return netcdf.unpacked(from_array(x, x.chunks), x.attrs, is_netcdf=True)


def _from_netcdf4(x: Any) -> StoredArray:
    """That library unpacks numbers itself, and masks the missing ones."""

    def read(index: Index) -> NDArray[Any]:
        if np.ma.is_masked(block := x[index]):
            raise ValueError(
                f"entry {first_place(block.mask, index)} of {x.name} is masked, as a missing "
                "value; fill those first, as with X[:].filled(0)"
            )
        return np.asarray(block)

    dtype = np.asarray(x[tuple(slice(0, 1) for _ in x.shape)]).dtype
    chunks = x.chunking()
    return StoredArray(x.shape, dtype, read, tuple(chunks) if isinstance(chunks, list) else None)


def _from_dask(x: Any) -> StoredArray:
    if math.isnan(x.size):
        x = x.copy().compute_chunk_sizes()

    def read(index: Index) -> NDArray[Any]:
        block = x[index].compute()
        return block.toarray() if hasattr(block, "toarray") else block

    return StoredArray(x.shape, x.dtype, read, tuple(max(1, c) for c in x.chunksize), lazy=x)


def _from_xarray(x: Any) -> Stored | None:
    variable = getattr(x, "variable", x)
    if variable.chunks is not None:
        return as_stored(variable.data)
    if getattr(variable, "_in_memory", True):
        return None
    preferred = variable.encoding.get("preferred_chunks", {})
    return from_array(variable, tuple(np.max(preferred.get(name, 1)) for name in variable.dims))


def _from_group(group: Any) -> StoredRows | None:
    members = {name: as_stored(group[name]) for name in sparse.members_of_matrix(list(group))}
    arrays = {name: each for name, each in members.items() if isinstance(each, StoredArray)}
    return sparse.from_members(arrays, group.attrs) if members and arrays == members else None


_OPENERS: dict[str, Callable[[Any], Stored | None]] = {
    "anndata": lambda backed: _from_group(backed.group),
    "dask": _from_dask,
    "group": _from_group,
    "h5netcdf": _from_h5netcdf,
    "h5py": hdf5.from_dataset,
    "netcdf4": _from_netcdf4,
    "xarray": _from_xarray,
    "zarr": from_zarr,
}
