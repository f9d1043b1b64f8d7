"""Reads HDF5 files, among them netCDF-4, AnnData and MATLAB 7.3, and Zarr stores."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from fastjl.cli.readers.choosing import Candidate, chosen
from fastjl.cli.readers.source import Found, Request, holds_numbers, library, refuse_key
from fastjl.stored import hdf5, libraries, sparse
from fastjl.stored.blocks import Stored, StoredArray
from fastjl.stored.netcdf import text_of

_MINOR_PREFIXES = "#", "row_attrs/", "col_attrs/", "row_graphs/", "col_graphs/", "matrix/features/"


def from_hdf5(request: Request, opened: ExitStack) -> Found:
    path, key = request.path, request.key
    file = opened.enter_context(library("h5py", "hdf5", path).File(path, "r"))
    names: list[str] = []
    file.visit(names.append)
    if key and key in file:  # it may be a link, which `visit` does not follow
        is_group = not hasattr(file[key], "dtype")
        names += [f"{key}/{name}".strip("/") for name in (file[key] if is_group else [""])]
    return _chosen_from(file, names, key, hdf5.from_dataset)


def from_zarr(request: Request, opened: ExitStack) -> Found:
    path, key = request.path, request.key
    zarr = library("zarr", "zarr", path)
    store: Any = Path(path).resolve()  # a string could be taken for a URL
    if not store.is_dir():
        store = opened.enter_context(zarr.storage.ZipStore(store, mode="r"))
    root = zarr.open(store, mode="r")
    if hasattr(root, "dtype"):
        refuse_key(key)
        return Found(libraries.from_zarr(root))
    return _chosen_from(root, list(_arrays_in(root)), key, libraries.from_zarr)


def _arrays_in(group: Any, prefix: str = "") -> Iterator[str]:
    yield from (prefix + name for name in group.array_keys())
    for name, member in group.groups():
        yield from _arrays_in(member, f"{prefix}{name}/")


def _chosen_from(
    root: Any, names: list[str], key: str | None, as_stored: Callable[[Any], StoredArray]
) -> Found:
    arrays = {
        name: Candidate(array.shape or (), partial(as_stored, array), _is_minor(name, array))
        for name in names
        if hasattr(array := root.get(name), "shape")
    }

    def attributes_of(group: str) -> Any:
        return getattr(root.get(group) if group else root, "attrs", {})

    name, array = chosen(arrays, key and key.strip("/"), attributes_of)
    notes = []
    if sparse.BARCODES in _members_of(root, name):
        notes.append(f"{name} is from 10x Genomics, so its {array.shape[0]} cells are the points")
    return Found(array, notes, _genes_of(root, name, array))


def _members_of(root: Any, name: str) -> list[str]:
    member = root.get(name) if name else root
    return list(member) if hasattr(member, "keys") else []


def _genes_of(root: Any, name: str, array: Stored) -> list[str] | None:
    """The names of a matrix's columns, where AnnData, 10x Genomics and Loom keep them."""
    places = [f"{name}/features/id", f"{name}/genes"]
    if re.fullmatch("X|raw/X|matrix|layers/[^/]*", name):
        table = "raw/var" if name == "raw/X" else "var"
        index = getattr(root.get(table), "attrs", {}).get("_index")
        places += [
            f"{table}/{index}",
            f"{table}/{index}/values",
            "row_attrs/Accession",
            "row_attrs/Gene",
        ]
    width = array.shape[0 if getattr(array, "transposed_by", None) else -1 :][:1]
    for place in places:
        names = root.get(place.lstrip("/"))
        if len(array.shape) == 2 and getattr(names, "shape", None) == width:
            return list(map(text_of, names[:]))
    return None


def _is_minor(name: str, array: Any) -> bool:
    """Text, a coordinate, the contents of one of MATLAB's cells, or a remark on genes or cells."""
    named_axes = getattr(getattr(array, "metadata", None), "dimension_names", None)
    axes = list(array.attrs.get("_ARRAY_DIMENSIONS", named_axes or []))
    is_coordinate = getattr(array, "is_scale", False) or axes == [name.rpartition("/")[2]]
    has_numbers = holds_numbers(array.dtype) or array.dtype.names == ("real", "imag")
    return is_coordinate or name.startswith(_MINOR_PREFIXES) or not has_numbers
