"""NVIDIA's math libraries, in NumPy and SciPy.

CuPy imports its bindings to them on use and calls them from Python, so modules can replace them.
Each has only what fastjl and its tests reach.
"""

import sys

from tests.virtual_gpu.libraries import cublas, cufft, cusolver, cusparse, thrust


def install():
    from cupy_backends.cuda import libs

    bindings = {"cublas": cublas, "cusparse": cusparse, "cusolver": cusolver}
    for name, module in bindings.items():
        vars(libs)[name] = sys.modules[f"{libs.__name__}.{name}"] = module
    sys.modules["cupy.cuda.cufft"], sys.modules["cupy.cuda.thrust"] = cufft, thrust


def attach(cupy):
    """After the import: CuPy 14 would look for libcufft before it looks in sys.modules."""
    cupy.cuda.cufft = cufft
