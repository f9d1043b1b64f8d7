"""Fast Johnson-Lindenstrauss embeddings for NumPy and CuPy."""

from fastjl.backends import info
from fastjl.backends.cpu import set_num_threads
from fastjl.operators.block_sors import block_sors
from fastjl.operators.operator import Operator
from fastjl.operators.sors import sors
from fastjl.operators.storage import load
from fastjl.operators.unstructured import gaussian, orthoprojector, rademacher, sparse_sign
from fastjl.operators.walsh_hadamard import fwht

__all__ = [
    "Operator",
    "block_sors",
    "fwht",
    "gaussian",
    "info",
    "load",
    "orthoprojector",
    "rademacher",
    "set_num_threads",
    "sors",
    "sparse_sign",
]
