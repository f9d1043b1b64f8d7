"""Fast Johnson-Lindenstrauss embeddings for NumPy and CuPy.

An embedding is a random m x n matrix that shrinks vectors while keeping their distances. Each
name below has its own `help()`.

1. `min_dim` gives the m for a number of points and a distortion.
2. `sketch` makes an operator for any data, `sors` one for dense data that comes with a theorem,
   and `gaussian` the classical dense matrix.
3. `Operator.apply` embeds the rows of an array. `Operator.save` and `load` keep the operator.
4. `distortion` measures how well the distances were kept.

`lstsq` solves tall least-squares problems, `recover` does compressed sensing, and `bounds` has the
papers' theorems. `fastjl.sklearn` and `fastjl.torch` need the extras of those names.

Examples
--------
>>> import numpy as np, fastjl
>>> X = np.random.default_rng(0).standard_normal((30, 10_000))
>>> A = fastjl.sketch(fastjl.min_dim(30, eps=0.2), 10_000, seed=0)
>>> A.apply(X).shape == (30, A.shape[0])
True
>>> fastjl.distortion(A, X).max < 0.2
True
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from fastjl import adapters, bounds, former_names
from fastjl.backends import Info, info
from fastjl.backends.cpu import set_num_threads
from fastjl.backends.cuda.status import CudaInfo
from fastjl.bounds import min_dim
from fastjl.diagnostics.distortion import Distortion, distortion
from fastjl.diagnostics.rip import RipConstant, rip_constant
from fastjl.families.block_sors import BlockSors, block_sors
from fastjl.families.combinators import blockwise, hashed, with_random_signs
from fastjl.families.convolution import block_diagonal, partial_circulant, random_convolution
from fastjl.families.deterministic import devore, modular_binary
from fastjl.families.orthonormal_system import orthonormal_system
from fastjl.families.outer_sketch import OuterSketch, outer_sketch
from fastjl.families.random_hadamard import random_hadamard
from fastjl.families.rotation import rotation
from fastjl.families.sketch import sketch
from fastjl.families.sors import Sors, sors
from fastjl.families.unstructured import gaussian, orthoprojector, rademacher, sparse_sign
from fastjl.families.walsh_hadamard import fwht
from fastjl.least_squares import LeastSquares, lstsq
from fastjl.maps.transforms import Basis
from fastjl.operators.operator import Operator
from fastjl.operators.storage import load
from fastjl.recovery import Recovery, recover
from fastjl.streams import Seed

__version__ = "0.2.0"
__all__ = [
    "Basis",
    "BlockSors",
    "CudaInfo",
    "Distortion",
    "Info",
    "LeastSquares",
    "Operator",
    "OuterSketch",
    "Recovery",
    "RipConstant",
    "Seed",
    "Sors",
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
    "lstsq",
    "min_dim",
    "modular_binary",
    "orthonormal_system",
    "orthoprojector",
    "outer_sketch",
    "partial_circulant",
    "rademacher",
    "random_convolution",
    "random_hadamard",
    "recover",
    "rip_constant",
    "rotation",
    "set_num_threads",
    "sketch",
    "sors",
    "sparse_sign",
    "with_random_signs",
]

adapters.register()
former_names.register()
former_names.publish(globals(), __all__)

if TYPE_CHECKING:  # a visible __getattr__ would make every misspelt name pass
    from fastjl import sklearn as sklearn
    from fastjl import torch as torch
else:

    def __getattr__(name: str) -> ModuleType:
        if name in ("sklearn", "torch"):  # imported on use, like every extra
            return importlib.import_module(f"fastjl.{name}")
        raise AttributeError(f"module 'fastjl' has no attribute {name!r}")
