"""Chooses the back end for NumPy arrays."""

import os
import warnings
from functools import cache

from fastjl import checks, extension
from fastjl.backends.cpu import threads
from fastjl.backends.cpu.numpy_backend import NumpyBackend

KERNELS = ("avx512", "avx2", "baseline", "numpy")

if extension.module:
    extension.module.set_threads(threads.count)

chosen: NumpyBackend | None = None  # until the first call


def usable_kernels() -> list[str]:
    """Fastest first."""
    return [*(extension.module.usable_kernels() if extension.module else ()), "numpy"]


@cache
def named(kernel: str) -> NumpyBackend:
    if kernel == "numpy":
        return NumpyBackend()
    from fastjl.backends.cpu.native import NativeBackend

    return NativeBackend(kernel)


def backend() -> NumpyBackend:
    global chosen
    if chosen is None:
        chosen = named(_wanted_kernel())
    return chosen


def _wanted_kernel() -> str:
    usable = usable_kernels()
    forced = os.environ.get("FASTJL_CPU_KERNEL")
    if not forced:
        if extension.missing_reason:
            warnings.warn(
                f"fastjl is running on NumPy, many times slower: {extension.missing_reason}. "
                "Set FASTJL_CPU_KERNEL=numpy to accept this.",
                RuntimeWarning,
                stacklevel=2,
            )
        return usable[0]
    if checks.choice("FASTJL_CPU_KERNEL", forced, KERNELS) not in usable:
        reason = extension.missing_reason or f"this CPU runs only {', '.join(usable)}"
        raise RuntimeError(f"FASTJL_CPU_KERNEL is {forced!r}, but {reason}")
    return forced


def set_num_threads(count: int | None) -> None:
    """Set how many CPU threads fastjl uses. Results do not depend on it.

    Parameters
    ----------
    count : int or None
        None returns to OMP_NUM_THREADS, or else to the CPU affinity.
    """
    count = threads.choose(count)
    if extension.module:
        extension.module.set_threads(count)
