"""How many threads the CPU back ends use."""

import os
import warnings

from fastjl import checks

MAX_THREADS = 4096


def _from_environment() -> int:
    setting = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if setting.isdecimal() and int(setting) > 0:
        return min(int(setting), MAX_THREADS)
    if setting:
        message = f"ignoring OMP_NUM_THREADS={setting!r}: expected a positive integer"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


count = _from_environment()


def choose(wanted: int | None) -> int:
    global count
    if wanted is None:
        count = _from_environment()
    else:
        count = checks.integer("the thread count", wanted, 1, MAX_THREADS)
    return count
