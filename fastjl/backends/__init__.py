"""Picks a back end from the array. Back ends know no operator."""

import sys
from typing import Any

import numpy as np

from fastjl.backends import cpu, threads
from fastjl.backends.base import Backend
from fastjl.backends.dtypes import Array


def is_cupy(x: Any) -> bool:
    # Whoever holds a CuPy array has imported CuPy, so nobody else pays for that import.
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(x, cupy.ndarray)


def is_sparse(x: Any) -> bool:
    modules = (sys.modules.get(name) for name in ("scipy.sparse", "cupyx.scipy.sparse"))
    return any(module is not None and module.issparse(x) for module in modules)


def is_on_gpu(x: Any) -> bool:
    return is_cupy(x) or (is_sparse(x) and is_cupy(getattr(x, "data", None)))


def backend_for(x: Array) -> Backend:
    if isinstance(x, np.ndarray) or not is_on_gpu(x):
        return cpu.backend()
    from fastjl.backends.cuda.backend import on_device

    return on_device(sys.modules["cupy"], (x if is_cupy(x) else x.data).device.id)


def info() -> dict[str, Any]:
    """The CPU kernel in use, the thread count, and the GPUs or the reason that there are none."""
    from fastjl.backends.cuda.status import status

    return {
        "cpu_kernel": cpu.backend().name,
        "cpu_kernels_available": cpu.usable_kernels(),
        "threads": threads.count,
        "cuda": status(),
    }
