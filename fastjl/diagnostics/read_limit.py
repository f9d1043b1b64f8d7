"""One plain read of an array, which is the yardstick for speed."""

from typing import Any

import numpy as np

from fastjl.backends.base import Backend
from fastjl.backends.common.dtypes import Array
from fastjl.backends.cuda.common.kernels import THREADS, variant


def read_all(backend: Backend, x: Array) -> Array:
    """Partial sums of a contiguous float32 array, within `Backend.run`."""
    own: Any = backend
    if backend.device < 0:
        return np.atleast_1d(
            own.engines[x.dtype].read_all(x.ravel()) if hasattr(own, "engines") else x.sum()
        )
    blocks = own.launch.compiled(variant("read_all", x.dtype)).resident_blocks
    sums = backend.xp.empty(blocks * THREADS // 32, x.dtype)
    own.launch("read_all", x.dtype, blocks, x, np.int64(x.size), sums)
    return sums
