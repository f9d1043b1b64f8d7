"""The parts of the CUDA Toolkit that CuPy loads on first use, and errors that name them."""

import importlib
from collections.abc import Callable
from functools import cache
from types import ModuleType


def version_of(cupy: ModuleType) -> tuple[int, int]:
    major, minor = cupy.__version__.split(".")[:2]
    return int(major), int(minor)


def _find_headers(cupy: ModuleType) -> None:
    if version_of(cupy) < (14, 0):  # these look for headers only when a kernel includes them
        return
    if not importlib.import_module("cuda.pathfinder").find_nvidia_header_directory("cudart"):
        raise ImportError("they are in no package or CUDA_PATH")


_LOADERS: dict[str, Callable[[ModuleType], object]] = {
    "NVRTC": lambda cupy: cupy.cuda.nvrtc.getVersion(),
    "the CUDA headers": _find_headers,
    "cuBLAS": lambda cupy: cupy.cuda.cublas,
    "cuFFT": lambda cupy: (
        getattr(cupy.cuda, "cufft", None) or importlib.import_module("cupy.cuda.cufft")
    ),
    "cuSOLVER": lambda cupy: cupy.cuda.cusolver,
    "cuSPARSE": lambda cupy: cupy.cuda.cusparse,
}


def advice(names: list[str]) -> str:
    return (
        f"CuPy cannot find {', '.join(names)}. Install fastjl's cuda12 or cuda13 extra, "
        "which with CuPy 14 brings all that is needed, or the CUDA Toolkit"
    )


@cache
def require(cupy: ModuleType, name: str) -> None:
    try:
        _LOADERS[name](cupy)
    except (ImportError, OSError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise ImportError(f"{advice([name])} ({cause})") from error


def missing(cupy: ModuleType) -> list[str]:
    names = []
    for name in _LOADERS:
        try:
            require(cupy, name)
        except ImportError:
            names.append(name)
    return names
