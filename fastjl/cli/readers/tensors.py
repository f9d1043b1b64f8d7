"""Reads .safetensors files, and the tensors in those of torch.save."""

import json
import math
import os
import pickle
import struct
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from fastjl.cli.readers.choosing import Candidate, chosen
from fastjl.cli.readers.numpy_files import in_memory
from fastjl.cli.readers.source import Found, Request, library, refuse_key
from fastjl.operators.inputs import on_host
from fastjl.stored.blocks import Stored, StoredArray
from fastjl.stored.mapped import mapped

_SAFETENSORS_TYPES = {
    "BOOL": "bool",
    "BF16": "bfloat16",
    "C64": "complex64",
    **{f"F{bits}": f"float{bits}" for bits in (16, 32, 64)},
    **{f"I{bits}": f"int{bits}" for bits in (8, 16, 32, 64)},
    **{f"U{bits}": f"uint{bits}" for bits in (8, 16, 32, 64)},
}


def from_safetensors(request: Request, opened: ExitStack) -> Found:
    """Its library would map the whole file, and all that it adds is to parse this header."""
    file = opened.enter_context(open(request.path, "rb"))  # noqa: SIM115
    start, size = 8 + int.from_bytes(file.read(8), "little"), os.path.getsize(request.path)
    header = json.loads(file.read(min(start, size) - 8))
    header.pop("__metadata__", None)

    def as_stored(entry: Any) -> StoredArray:
        if (code := entry["dtype"]) not in _SAFETENSORS_TYPES:
            raise ValueError(
                f"it holds values of type {code}; expected one that NumPy has, or BF16"
            )
        if code == "BF16":
            library("ml_dtypes", "safetensors", request.path)  # teaches NumPy the type's name
        dtype, shape = np.dtype(_SAFETENSORS_TYPES[code]), tuple(entry["shape"])
        first, last = entry["data_offsets"]
        if first < 0 or last - first != math.prod(shape) * dtype.itemsize or start + last > size:
            raise ValueError("it is truncated or damaged")
        return mapped(file, start + first, shape, dtype)

    try:
        arrays = {n: Candidate(tuple(e["shape"]), partial(as_stored, e)) for n, e in header.items()}
        return Found(chosen(arrays, request.key)[1])
    except TypeError as error:
        raise ValueError(f"its header is damaged ({error})") from error


def from_torch(request: Request, opened: ExitStack) -> Found:
    path, key = request.path, request.key
    torch = library("torch", "torch", path)
    if torch.__version__ < "2.6":
        raise ImportError(f"reading {path} needs torch 2.6: before that, a file could run code")
    try:
        with torch.sparse.check_sparse_tensor_invariants(), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # advice for programmers
            content = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError as error:
        raise ValueError(
            "it is damaged, or holds objects other than tensors, which could run code; save just "
            "tensors, or dicts and lists of them"
        ) from error
    except (RuntimeError, AttributeError, AssertionError, TypeError, struct.error) as error:
        if "TorchScript" in str(error):
            raise ValueError("it is a TorchScript program; expected tensors") from error
        raise ValueError(f"it is truncated or damaged ({error})") from error
    if isinstance(content, torch.Tensor):
        refuse_key(key)
        return Found(_as_stored(content))
    arrays = {
        name: Candidate(tuple(tensor.shape), partial(_as_stored, tensor))
        for name, tensor in _leaves(content, "", set())
        if isinstance(tensor, torch.Tensor) and not tensor.is_nested
    }
    return Found(chosen(arrays, key)[1])


def _leaves(content: object, name: str, seen: set[int]) -> Iterator[tuple[str, Any]]:
    if not isinstance(content, Mapping | list | tuple):
        yield name, content
    elif id(content) not in seen:
        seen.add(id(content))
        for key, value in content.items() if isinstance(content, Mapping) else enumerate(content):
            yield from _leaves(value, f"{name}/{key}" if name else str(key), seen)


def _as_stored(tensor: Any) -> Stored:
    if tensor.is_meta or tensor.is_nested:
        raise ValueError("it holds a meta or a nested tensor; expected a plain one")
    if str(tensor.layout) != "torch.strided":
        rows = on_host(tensor)
        return in_memory(rows if tensor.ndim == 2 else rows.tocoo().reshape(tuple(tensor.shape)))
    tensor = tensor.dequantize() if tensor.is_quantized else tensor
    is_8_bit_float = tensor.is_floating_point() and tensor.itemsize == 1

    def values(block: Any) -> Any:
        return on_host(block.float() if is_8_bit_float else block)

    dtype = values(tensor.new_empty(0)).dtype
    return StoredArray(tuple(tensor.shape), dtype, lambda index: values(tensor[index]))
