"""Reads HDF5 files, among them netCDF-4, AnnData and MATLAB 7.3, and Zarr stores."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from fastjl.cli.readers.choosing import Candidate, chosen
from fastjl.cli.readers.source import Found, holds_numbers, library, refuse_key
from fastjl.stored import hdf5, libraries
from fastjl.stored.blocks import StoredArray


def from_hdf5(path: str, key: str | None, opened: ExitStack) -> Found:
    file = opened.enter_context(library("h5py", "hdf5", path).File(path, "r"))
    names: list[str] = []
    file.visit(names.append)
    if key and key in file:  # it may be a link, which `visit` does not follow
        is_group = not hasattr(file[key], "dtype")
        names += [f"{key}/{name}".strip("/") for name in (file[key] if is_group else [""])]
    return _chosen_from(file, names, key, hdf5.from_dataset)


def from_zarr(path: str, key: str | None, opened: ExitStack) -> Found:
    zarr = library("zarr", "zarr", path)
    store: Any = Path(path).resolve()  # a string could be taken for a URL
    if not store.is_dir():
        store = opened.enter_context(zarr.storage.ZipStore(store, mode="r"))
    root = zarr.open(store, mode="r")
    if hasattr(root, "dtype"):
        refuse_key(key)
        return libraries.from_zarr(root), []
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

    return chosen(arrays, key and key.strip("/"), attributes_of), []


def _is_minor(name: str, array: Any) -> bool:
    """Text, a coordinate, or the contents of one of MATLAB's cells."""
    named_axes = getattr(getattr(array, "metadata", None), "dimension_names", None)
    axes = list(array.attrs.get("_ARRAY_DIMENSIONS", named_axes or []))
    is_coordinate = getattr(array, "is_scale", False) or axes == [name.rpartition("/")[2]]
    has_numbers = holds_numbers(array.dtype) or array.dtype.names == ("real", "imag")
    return is_coordinate or name.startswith("#") or not has_numbers
