"""Whether a GPU can be used, and if not, why."""

import importlib
from typing import Any


def status() -> dict[str, Any]:
    version, devices, reason = None, [], None
    try:
        cupy = importlib.import_module("cupy")
        version, runtime = cupy.__version__, cupy.cuda.runtime
        names = (runtime.getDeviceProperties(i)["name"] for i in range(runtime.getDeviceCount()))
        devices = [name.decode() for name in names]
        if not devices:
            reason = "CuPy finds no CUDA device"
    except ImportError as error:
        reason = f"CuPy cannot be imported ({error}); install the cuda12 or cuda13 extra"
    except RuntimeError as error:
        reason = f"CuPy finds no usable CUDA driver or device ({error})"
    return {"available": bool(devices), "reason": reason, "cupy": version, "devices": devices}
