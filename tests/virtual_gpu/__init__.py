"""A virtual GPU under the real CuPy, NVRTC and PyTorch.

docs/maintainers/virtual-gpu.md says how it works.
"""

import os
import sys
from contextlib import contextmanager
from functools import cache

from tests.virtual_gpu import build, driver, libraries, patching, pool, runtime, torch_runtime
from tests.virtual_gpu.devices import LIKE_A100, LIKE_H100, LITTLE_SHARED, SECOND_SMALL, SMALL
from tests.virtual_gpu.errors import DeviceFault
from tests.virtual_gpu.log import recording
from tests.virtual_gpu.streams import run_everything

__all__ = [
    "LIKE_A100",
    "LIKE_H100",
    "LITTLE_SHARED",
    "SECOND_SMALL",
    "SMALL",
    "DeviceFault",
    "install",
    "install_with_torch",
    "recording",
    "run_everything",
    "stubbed",
]


@cache
def install():
    """Imports CuPy on the virtual devices, and returns it. This cannot be undone."""
    if "cupy" in sys.modules:
        raise RuntimeError("the virtual GPU must be installed before CuPy is imported")
    os.environ.update(
        CUPY_COMPILE_WITH_PTX="1",
        CUPY_CACHE_DIR=str(build.FOLDER / "cupy"),
        CUPY_ACCELERATORS="",  # CUB is machine code
    )
    from cupy_backends.cuda.api import driver as driver_bindings
    from cupy_backends.cuda.api import runtime as runtime_bindings

    patching.redirect(runtime_bindings, runtime)
    patching.redirect(driver_bindings, driver)
    libraries.install()
    import cupy

    libraries.attach(cupy)
    pool.watch(cupy)
    return cupy


@cache
def install_with_torch():
    """Imports PyTorch's CUDA build on the same devices, and returns it."""
    install()
    torch_runtime.install()
    from tests.virtual_gpu import torch_kernels

    torch_kernels.install()
    return sys.modules["torch"]


@contextmanager
def stubbed(warm_up):
    """Makes every CUDA call return at once, for timing what the host does on device 0.

    Arrays come from a plain CuPy pool, which `warm_up` must fill first.
    """
    cupy = install()
    with cupy.cuda.using_allocator(cupy.cuda.MemoryPool().malloc):
        warm_up()
        run_everything()
        with patching.doing_nothing():
            yield
