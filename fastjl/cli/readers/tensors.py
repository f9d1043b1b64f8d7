"""Reads .safetensors files, and the tensors in those of torch.save."""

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
from fastjl.cli.readers.source import Found, library, refuse_key
from fastjl.operators.inputs import on_host
from fastjl.stored.blocks import Stored, StoredArray

_SAFETENSORS_TYPES = {
    "BOOL": "bool",
    "BF16": "bfloat16",
    "C64": "complex64",
    **{f"F{bits}": f"float{bits}" for bits in (16, 32, 64)},
    **{f"I{bits}": f"int{bits}" for bits in (8, 16, 32, 64)},
    **{f"U{bits}": f"uint{bits}" for bits in (8, 16, 32, 64)},
}


def from_safetensors(path: str, key: str | None, opened: ExitStack) -> Found:
    safetensors = library("safetensors", "safetensors", path)
    try:
        file = opened.enter_context(safetensors.safe_open(path, "numpy"))
    except safetensors.SafetensorError as error:
        raise ValueError(f"it is truncated or damaged ({error})") from error

    def as_stored(tensor: Any) -> StoredArray:
        if (code := tensor.get_dtype()) not in _SAFETENSORS_TYPES:
            raise ValueError(
                f"it holds values of type {code}; expected one that NumPy has, or BF16"
            )
        if code == "BF16":
            library("ml_dtypes", "safetensors", path)  # teaches NumPy the type's name
        dtype = np.dtype(_SAFETENSORS_TYPES[code])
        return StoredArray(tuple(tensor.get_shape()), dtype, tensor.__getitem__)

    tensors = {name: file.get_slice(name) for name in file.keys()}  # noqa: SIM118  It is no dict.
    arrays = {
        name: Candidate(tuple(tensor.get_shape()), partial(as_stored, tensor))
        for name, tensor in tensors.items()
    }
    return chosen(arrays, key), []


def from_torch(path: str, key: str | None, opened: ExitStack) -> Found:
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
        return _as_stored(content), []
    arrays = {
        name: Candidate(tuple(tensor.shape), partial(_as_stored, tensor))
        for name, tensor in _leaves(content, "", set())
        if isinstance(tensor, torch.Tensor) and not tensor.is_nested
    }
    return chosen(arrays, key), []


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
