"""The first case: is there a GPU, and which?"""

import importlib
import platform
import shutil

from benchmarks.gpu.cases import Run, output_of
from benchmarks.machine import cpu_name, version_of
from fastjl.backends.cuda.status import status

_PACKAGES = "numpy", "scipy", "torch", "fast-hadamard-transform"


def describe(run: Run) -> None:
    if not (cuda := status())["devices"]:  # a missing library costs only the cases that use it
        raise AssertionError(f"{cuda['reason']}. With no GPU, --virtual rehearses the report")
    cupy = importlib.import_module("cupy")
    device = cupy.cuda.Device()
    versions = {
        "Python": platform.python_version(),
        "CuPy": cupy.__version__,
        **{package: version_of(package) for package in _PACKAGES},
        "CUDA driver API": cupy.cuda.runtime.driverGetVersion(),
        "NVRTC": ".".join(map(str, cupy.cuda.nvrtc.getVersion())),
    }
    if not run.is_virtual and shutil.which("nvidia-smi"):
        query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
        try:
            versions["driver"] = output_of(query).partition("\n")[0]
        except AssertionError:  # in some containers it fails although CUDA works
            versions["driver"] = "unknown"
    run.record(
        {
            "card": cuda["devices"][device.id],
            "architecture": device.compute_capability,
            "multiprocessors": device.attributes["MultiProcessorCount"],
            "memory_bytes": device.mem_info[1],
            "cache_bytes": device.attributes["L2CacheSize"],
            "cpu": cpu_name(),
            "versions": {name: version for name, version in versions.items() if version},
        }
    )
