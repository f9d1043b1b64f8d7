"""Fast Johnson-Lindenstrauss embeddings for NumPy and CuPy."""

import importlib
from types import ModuleType

from fastjl import adapters, bounds
from fastjl.backends import info
from fastjl.backends.cpu import set_num_threads
from fastjl.bounds import min_dim
from fastjl.diagnostics.distortion import distortion
from fastjl.diagnostics.rip import rip_constant
from fastjl.operators.block_sors import block_sors
from fastjl.operators.combinators import blockwise, hashed, with_random_signs
from fastjl.operators.convolution import block_diagonal, partial_circulant, random_convolution
from fastjl.operators.deterministic import devore, modular_binary
from fastjl.operators.operator import Operator
from fastjl.operators.orthonormal_system import orthonormal_system
from fastjl.operators.sors import sors
from fastjl.operators.storage import load
from fastjl.operators.unstructured import gaussian, orthoprojector, rademacher, sparse_sign
from fastjl.operators.walsh_hadamard import fwht
from fastjl.recovery import recover

__version__ = "0.1.0"
__all__ = [
    "Operator",
    "block_diagonal",
    "block_sors",
    "blockwise",
    "bounds",
    "devore",
    "distortion",
    "fwht",
    "gaussian",
    "hashed",
    "info",
    "load",
    "min_dim",
    "modular_binary",
    "orthonormal_system",
    "orthoprojector",
    "partial_circulant",
    "rademacher",
    "random_convolution",
    "recover",
    "rip_constant",
    "set_num_threads",
    "sors",
    "sparse_sign",
    "with_random_signs",
]

adapters.register()


def __getattr__(name: str) -> ModuleType:
    if name == "sklearn":  # imported on use, like every extra
        return importlib.import_module("fastjl.sklearn")
    raise AttributeError(f"module 'fastjl' has no attribute {name!r}")
