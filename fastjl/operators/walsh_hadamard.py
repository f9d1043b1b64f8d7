"""The full Walsh-Hadamard transform."""

import numpy as np

from fastjl import checks
from fastjl.backends import cpu
from fastjl.backends.dtypes import FLOAT32, FLOAT64, Array
from fastjl.operators.batching import checked_axis
from fastjl.operators.inputs import as_input
from fastjl.operators.operator import Operator, composed
from fastjl.operators.recipes import builds
from fastjl.operators.transforms import Hadamard

_EXPONENTS = {"ortho": -0.5, "backward": 0.0, "forward": -1.0}


def fwht(X: Array, axis: int = -1, *, norm: str | None = "ortho", out: Array = None) -> Array:
    """The Walsh-Hadamard transform along `axis`, in the order of `scipy.linalg.hadamard`.

    `norm` scales it by 1 / sqrt(n) ("ortho"), 1 ("backward" or None) or 1 / n ("forward").
    The length n must be a power of two. `out=X` works in place.
    """
    norm = "backward" if norm is None else norm
    # Plain rows skip the general checks, which take longer than a short transform.
    if type(X) is np.ndarray and axis == -1 and 0 < X.ndim < 3 and (out is X or out is None):
        n, dtype = X.shape[-1], X.dtype
        exponent = _EXPONENTS.get(norm) if type(norm) is str else None
        plain = (dtype is FLOAT32 or dtype is FLOAT64) and X.flags.carray
        backend = cpu.backend()
        if plain and n and not n & (n - 1) and exponent is not None and backend.is_native:
            out = np.empty(X.shape, dtype) if out is None else out
            backend.fwht(X, out, n**exponent)
            return out
    X = as_input(X)
    n = X.shape[checked_axis(axis, tuple(X.shape))]
    return walsh_hadamard(n, norm).apply(X, axis, out=out)


@builds("walsh_hadamard")
def walsh_hadamard(n: int, norm: str) -> Operator:
    n = checks.integer("the length", n, high=checks.MAX_COLUMNS)
    if n & (n - 1):
        raise ValueError(f"the length must be a power of two, got {n}")
    norm = checks.choice("norm", norm, _EXPONENTS)
    return composed("walsh_hadamard", Hadamard(n, n ** _EXPONENTS[norm]), n=n, norm=norm)
