"""The peak memory that a call adds to this process. It is known only on Linux."""

import ctypes
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path


def _status_bytes(field: str) -> int:
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) * 1024


def watch_peak() -> Callable[[], int | None]:
    """Gives a function that tells how far the peak since now lies above the present use."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before = _status_bytes("VmRSS")
        return lambda: _status_bytes("VmHWM") - before
    return lambda: None
