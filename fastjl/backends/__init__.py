"""Picks a back end from the array. Back ends know no operator."""

from typing import TypedDict

from fastjl.array_kinds import is_cupy, is_on_gpu
from fastjl.backends import cpu
from fastjl.backends.base import Backend
from fastjl.backends.common.dtypes import Array
from fastjl.backends.cpu import threads
from fastjl.backends.cuda.status import CudaInfo, status


def backend_for(x: Array) -> Backend:
    if not is_on_gpu(x):
        return cpu.backend()
    from fastjl.backends.cuda.backend import on_device

    return on_device((x if is_cupy(x) else x.data).device.id)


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
