"""NVIDIA's math libraries, in NumPy and SciPy.

CuPy imports its bindings to them on use and calls them from Python, so modules can replace them.
Each has only what fastjl and its tests reach.
"""

import sys
import types

from tests.virtual_gpu.libraries import cublas, cufft, cusparse, thrust


class _Absent(types.ModuleType):
    """Lets cupyx.scipy.sparse.linalg be imported. Any call fails."""

    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)

        def missing(*_, **__):
            raise NotImplementedError(f"the virtual GPU has no {self.__name__}.{name}")

        return missing


def install():
    from cupy_backends.cuda import libs

    bindings = {"cublas": cublas, "cusparse": cusparse, "cusolver": _Absent("cusolver")}
    for name, module in bindings.items():
        vars(libs)[name] = sys.modules[f"{libs.__name__}.{name}"] = module
    sys.modules["cupy.cuda.cufft"], sys.modules["cupy.cuda.thrust"] = cufft, thrust


def attach(cupy):
    """After the import: CuPy 14 would look for libcufft before it looks in sys.modules."""
    cupy.cuda.cufft = cufft
