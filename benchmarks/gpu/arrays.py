"""Random inputs on the GPU, as CuPy arrays and as tensors on the same memory."""

import importlib
import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.gpu.cases import Unavailable
from benchmarks.timing import Clock, Effort
from benchmarks.workloads import gaussian_rows
from fastjl.backends import backend_for
from fastjl.backends.cuda.common.libraries import version_of

Array = Any
_DISTINCT_NUMBERS = 2**22 + 15  # a prime, so that no two points of an input are equal
_MOST_TURNS = 256


def cupy() -> Any:
    return importlib.import_module("cupy")


def event_clock() -> Clock:
    """torch's default stream is CuPy's, so this times both."""
    return backend_for(cupy().empty(0)).seconds


def uncached_bytes(effort: Effort) -> int:
    """How much a contender must read or write before it returns to the same memory."""
    return effort.choose(2**30, 2**26, 2**16)


def turns_for(size: int, effort: Effort) -> int:
    """Among how many inputs of that many bytes to take turns. Tiny calls wait for the host."""
    return max(1, min(effort.choose(_MOST_TURNS, 1, 2), uncached_bytes(effort) // size))


def dtype_of(name: str) -> np.dtype[Any]:
    if name != "bfloat16":
        return np.dtype(name)
    if version_of(cupy()) < (14, 0):
        raise Unavailable("needs CuPy 14")
    return np.dtype(importlib.import_module("ml_dtypes").bfloat16)


@cache
def _distinct_bytes(dtype: str) -> Array:
    values = gaussian_rows(1, _DISTINCT_NUMBERS)[0].astype(dtype_of(dtype))
    return cupy().asarray(values.view(np.uint8))


def numbers(shape: Sequence[int], dtype: str = "float32") -> Array:
    """Gaussian numbers. Repeating a block of them is far quicker than drawing a gigabyte."""
    block = _distinct_bytes(dtype)
    room = cupy().empty(math.prod(shape) * dtype_of(dtype).itemsize, np.uint8)
    for first in range(0, len(room), len(block)):
        size = min(len(block), len(room) - first)
        (room.data + first).copy_from_device_async(block.data, size)
    return room.view(dtype_of(dtype)).reshape(shape)


def as_tensor(x: Array) -> Array:
    torch = importlib.import_module("torch")
    if x.dtype.name == "bfloat16":
        return torch.from_dlpack(x.view(np.int16)).view(torch.bfloat16)
    return torch.from_dlpack(x)


def on_host(x: Array) -> NDArray[Any]:
    """Of an array or a tensor, with 16-bit numbers widened."""
    if isinstance(x, cupy().ndarray):
        bits = x.view(np.uint16) if x.itemsize == 2 else x  # CuPy need not compile for bfloat16
        x = cupy().ascontiguousarray(bits).get().view(x.dtype)
    elif not isinstance(x, np.ndarray):
        x = (x.cpu().float() if x.itemsize == 2 else x.cpu()).numpy()
    return x.astype(np.float32) if x.itemsize == 2 else x
