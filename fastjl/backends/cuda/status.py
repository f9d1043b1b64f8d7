"""Whether a GPU can be used, and if not, why."""

import importlib
import re
import sys
from typing import TypedDict

from fastjl.backends.cuda.common import libraries


def _devices() -> tuple[list[str], str | None]:
    """The devices' names, or the reason that there are none."""
    try:
        runtime = importlib.import_module("cupy").cuda.runtime
        count = runtime.getDeviceCount()
        names = [runtime.getDeviceProperties(index)["name"].decode() for index in range(count)]
    except ImportError as error:
        return [], f"CuPy cannot be imported ({error}); install the cuda12 or cuda13 extra"
    except RuntimeError as error:
        return [], f"CuPy finds no usable CUDA driver or device ({error})"
    return names, None if names else "CuPy finds no CUDA device"


class CudaInfo(TypedDict):
    """The "cuda" part of `fastjl.info()`.

    Attributes
    ----------
    available : bool
        Whether every operator can run: a device exists and no library is missing.
    reason : str or None
        Why not.
    cupy : str or None
        CuPy's version.
    devices : list of str
        The GPUs' names, by index.
    missing_libraries : list of str
        The parts of CUDA that CuPy cannot load.
    """

    available: bool
    reason: str | None
    cupy: str | None
    devices: list[str]
    missing_libraries: list[str]


def status() -> CudaInfo:
    devices, reason = _devices()
    cupy = sys.modules.get("cupy")
    missing = libraries.missing(cupy) if cupy else []
    if missing and not reason:
        reason = libraries.advice(missing)
    return {
        "available": reason is None,
        "reason": reason,
        "cupy": cupy.__version__ if cupy else None,
        "devices": devices,
        "missing_libraries": missing,
    }


def device_index(name: str) -> int:
    """The index that "cuda" or "cuda:N" means, if there is such a device."""
    match = re.fullmatch(r"cuda(?::(\d+))?", name)
    if not match:
        raise ValueError(f"--device must be cpu, cuda or cuda:N, got {name!r}")
    index, (devices, reason) = int(match[1] or 0), _devices()
    if index >= len(devices):
        raise RuntimeError(
            f"cannot use --device {name}: {reason or f'there are {len(devices)} devices'}"
        )
    return index
