"""Picks a back end from the array. Back ends know no operator."""

import sys
from typing import TypedDict

import numpy as np

from fastjl.backends import cpu
from fastjl.backends.base import Backend
from fastjl.backends.common.dtypes import Array
from fastjl.backends.cpu import threads
from fastjl.backends.cuda.status import CudaInfo, status


def is_cupy(x: object) -> bool:
    # Whoever holds a CuPy array has imported CuPy, so nobody else pays for that import.
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(x, cupy.ndarray)


def is_sparse(x: object) -> bool:
    if type(x) is np.ndarray:
        return False
    modules = (sys.modules.get(name) for name in ("scipy.sparse", "cupyx.scipy.sparse"))
    return any(module is not None and module.issparse(x) for module in modules)


def is_on_gpu(x: object) -> bool:
    return is_cupy(x) or (is_sparse(x) and is_cupy(getattr(x, "data", None)))


def backend_for(x: Array) -> Backend:
    if isinstance(x, np.ndarray) or not is_on_gpu(x):
        return cpu.backend()
    from fastjl.backends.cuda.backend import on_device

    return on_device(sys.modules["cupy"], (x if is_cupy(x) else x.data).device.id)


class Info(TypedDict):
    """What `fastjl.info` returns. It is a plain dict.

    Attributes
    ----------
    cpu_kernel : str
        In use: "avx512", "avx2", "baseline" or "numpy".
    cpu_kernels_available : list of str
        Those that this machine can run, fastest first.
    threads : int
        CPU threads.
    cuda : CudaInfo
        The GPUs, or the reason that none can be used.
    """

    cpu_kernel: str
    cpu_kernels_available: list[str]
    threads: int
    cuda: CudaInfo


def info() -> Info:
    """Report the CPU kernel and threads in use, and whether a GPU can be used.

    Returns
    -------
    Info
        A dict with "cpu_kernel", "cpu_kernels_available", "threads" and "cuda".
    """
    return {
        "cpu_kernel": cpu.backend().name,
        "cpu_kernels_available": cpu.usable_kernels(),
        "threads": threads.count,
        "cuda": status(),
    }
