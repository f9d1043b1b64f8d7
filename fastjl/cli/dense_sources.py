"""Reads dense arrays a few rows at a time: from .npy, .npz, HDF5 and .safetensors files."""

import importlib
import math
import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import ModuleType
from typing import IO, Any

import numpy as np

from fastjl.backends.dtypes import Array, DType
from fastjl.cli import source
from fastjl.cli.source import Source, explained, narrowed, npy_header, points_shape

_INTERLEAVED_ROWS = 1024  # in Fortran order, fewer would read each page of the file many times
_MOST_LISTED = 12

Shape = tuple[int, ...]
# Opens the file, and gives a function from an index to that part of the array.
# Parts are asked for in order.
Opener = Callable[[], AbstractContextManager[Callable[[tuple[Any, ...]], Array]]]


def _streamed(
    path: str, stored: Shape, dtype: DType, opened: Opener, flatten: bool, least_rows: int = 1
) -> Source:
    shape, wanted = points_shape(stored, flatten), narrowed(dtype)
    leading = stored[: len(shape) - 1]

    def pieces(most_rows: int) -> Iterator[Array]:
        if not math.prod(shape):
            return
        rows = max(least_rows, source.PIECE_BYTES // (shape[-1] * dtype.itemsize))
        with explained(path), opened() as read:
            for index in _indices(leading, min(rows, most_rows)):
                with np.errstate(over="ignore"):
                    piece = np.asarray(read(index)).astype(wanted, copy=False)
                yield piece.reshape(-1, shape[-1]) if shape != stored else piece

    return Source(shape, wanted, pieces, stored)


def _indices(leading: Shape, rows: int) -> Iterator[tuple[Any, ...]]:
    """Parts of up to that many rows, in order."""
    if not leading:
        yield (slice(None),)
    elif step := rows // math.prod(leading[1:]):
        for first in range(0, leading[0], step):
            yield (slice(first, min(leading[0], first + step)),)
    else:
        for first in range(leading[0]):
            yield from ((first, *rest) for rest in _indices(leading[1:], rows))


def _chosen(shapes: Mapping[str, Shape], key: str | None) -> str:
    """Without a key, single numbers beside the one array do not count."""
    arrays = [name for name, shape in shapes.items() if shape]
    if key in shapes or (key is None and len(arrays) == 1):
        return key or arrays[0]
    listed = ", ".join(f"{name} {shapes[name]}" for name in arrays[:_MOST_LISTED])
    listed += f" and {len(arrays) - _MOST_LISTED} more" * (len(arrays) > _MOST_LISTED)
    if not arrays:
        raise ValueError("it holds no array")
    fault = "it holds several arrays" if key is None else f"it has no array {key!r}"
    raise ValueError(f"{fault}; pick one with --key: {listed}")


def _library(name: str, extra: str, path: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"reading {path} needs {name}: install the {extra} extra") from error


def _check_length(shape: Shape, dtype: DType, found: int) -> None:
    narrowed(dtype)
    expected = math.prod(points_shape(shape, False)) * dtype.itemsize
    if found != expected:
        fault = "is truncated" if found < expected else "has more after its array"
        raise ValueError(f"it {fault}: shape {shape} takes {expected} bytes, and it has {found}")


def from_npy(path: str, file: IO[bytes], flatten: bool) -> Source:
    shape, fortran_order, dtype = npy_header(file)
    start = file.tell()
    _check_length(shape, dtype, os.path.getsize(path) - start)

    def opened() -> AbstractContextManager[Any]:
        values = np.memmap(path, dtype, "r", start, shape, "F" if fortran_order else "C")
        return nullcontext(values.__getitem__)

    is_a_view = dtype == narrowed(dtype) and points_shape(shape, flatten) == shape
    least_rows = _INTERLEAVED_ROWS if fortran_order and is_a_view else 1
    return _streamed(path, shape, dtype, opened, flatten, least_rows)


def from_npz(path: str, key: str | None, flatten: bool) -> Source:
    """np.load would read a whole member."""
    with zipfile.ZipFile(path) as archive:
        headers, starts = {}, {}
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                headers[member[:-4]], starts[member] = npy_header(file), file.tell()
        name = _chosen({name: header[0] for name, header in headers.items()}, key)
        (shape, fortran_order, dtype), member = headers[name], f"{name}.npy"
        _check_length(shape, dtype, archive.getinfo(member).file_size - starts[member])

    @contextmanager
    def opened() -> Iterator[Any]:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            npy_header(file)
            if fortran_order:  # its rows are spread over the whole member
                with tempfile.TemporaryFile() as copy:
                    shutil.copyfileobj(file, copy)
                    copy.flush()
                    yield np.memmap(copy, dtype, "r", 0, shape, "F").__getitem__
                return

            def read_next(index: tuple[Any, ...]) -> Array:
                part = np.broadcast_to(False, shape)[index]
                return np.frombuffer(file.read(part.size * dtype.itemsize), dtype).reshape(
                    part.shape
                )

            yield read_next

    return _streamed(path, shape, dtype, opened, flatten)


def from_hdf5(path: str, key: str | None, flatten: bool) -> Source:
    h5py = _library("h5py", "hdf5", path)

    @contextmanager
    def opened_file() -> Iterator[Any]:
        try:
            with h5py.File(path, "r") as file:
                yield file
        except OSError as error:  # its messages name no file
            raise ValueError(str(error)) from error

    with opened_file() as file:
        names: list[str] = []
        file.visit(names.append)
        names += [key] if key and key in file else []  # a link, or a path from the root
        found = {name: file[name] for name in names if isinstance(file[name], h5py.Dataset)}
        name = _chosen({name: dataset.shape or () for name, dataset in found.items()}, key)
        shape, dtype = found[name].shape or (), found[name].dtype

    @contextmanager
    def opened() -> Iterator[Any]:
        with opened_file() as file:
            yield file[name].__getitem__

    return _streamed(path, shape, dtype, opened, flatten)


def from_safetensors(path: str, key: str | None, flatten: bool) -> Source:
    safetensors = _library("safetensors", "safetensors", path)

    @contextmanager
    def opened_file() -> Iterator[Any]:
        try:
            with safetensors.safe_open(path, "numpy") as file:
                yield file
        except safetensors.SafetensorError as error:
            raise ValueError(f"it is truncated or damaged ({error})") from error

    with opened_file() as file:
        names = file.keys()
        shapes = {name: tuple(file.get_slice(name).get_shape()) for name in names}
        name = _chosen(shapes, key)
        code = file.get_slice(name).get_dtype()
        if code == "BF16":
            _library("ml_dtypes", "safetensors", path)  # teaches NumPy the type's name
        if code not in _SAFETENSORS_TYPES:
            raise ValueError(
                f"it holds values of type {code}; expected one that NumPy has, or BF16"
            )

    @contextmanager
    def opened() -> Iterator[Any]:
        with opened_file() as file:
            yield file.get_slice(name).__getitem__

    return _streamed(path, shapes[name], np.dtype(_SAFETENSORS_TYPES[code]), opened, flatten)


_SAFETENSORS_TYPES = {
    "BOOL": "bool",
    "BF16": "bfloat16",
    "C64": "complex64",
    **{f"F{bits}": f"float{bits}" for bits in (16, 32, 64)},
    **{f"I{bits}": f"int{bits}" for bits in (8, 16, 32, 64)},
    **{f"U{bits}": f"uint{bits}" for bits in (8, 16, 32, 64)},
}
