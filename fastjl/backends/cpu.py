"""Chooses the back end for NumPy arrays."""

import importlib
import os
import warnings
from functools import cache
from typing import Any

from fastjl import checks
from fastjl.backends import threads
from fastjl.backends.reference import NumpyBackend

KERNELS = ("avx512", "avx2", "baseline", "numpy")

extension: Any = None
missing_reason: str | None = None
try:
    extension = importlib.import_module("fastjl._native")
    extension.set_threads(threads.count)
except ImportError as error:
    missing_reason = (
        f"the compiled extension cannot be imported ({error}). Either no C++ compiler was found "
        "at install time, or a source checkout in the current folder hides the installed package"
    )

_chosen: NumpyBackend | None = None


def usable_kernels() -> list[str]:
    """Fastest first."""
    return [*(extension.usable_kernels() if extension else ()), "numpy"]


@cache
def named(kernel: str) -> NumpyBackend:
    if kernel == "numpy":
        return NumpyBackend()
    from fastjl.backends.native import NativeBackend

    return NativeBackend(kernel)


def backend() -> NumpyBackend:
    global _chosen
    if _chosen is None:
        _chosen = named(_wanted_kernel())
    return _chosen


def _wanted_kernel() -> str:
    usable = usable_kernels()
    forced = os.environ.get("FASTJL_CPU_KERNEL")
    if not forced:
        if missing_reason:
            warnings.warn(
                f"fastjl is running on NumPy, many times slower: {missing_reason}. "
                "Set FASTJL_CPU_KERNEL=numpy to accept this.",
                RuntimeWarning,
                stacklevel=2,
            )
        return usable[0]
    if checks.choice("FASTJL_CPU_KERNEL", forced, KERNELS) not in usable:
        reason = missing_reason or f"this CPU runs only {', '.join(usable)}"
        raise RuntimeError(f"FASTJL_CPU_KERNEL is {forced!r}, but {reason}")
    return forced


def set_num_threads(count: int | None) -> None:
    """Sets the number of CPU threads. None returns to OMP_NUM_THREADS, else the CPU affinity."""
    chosen = threads.choose(count)
    if extension:
        extension.set_threads(chosen)
