"""Decides what kind of array a caller passed, or refuses it by name."""

from collections.abc import Callable

import numpy as np

from fastjl.backends import is_cupy, is_on_gpu, is_sparse
from fastjl.backends.dtypes import Array

# Arrays that need more than a back end, by top-level package and class name. fastjl.adapters
# fills this in. Each is called as adapter(operator, X, axis, out, dtype).
ADAPTERS: dict[tuple[str, str], Callable[..., Array]] = {}

_DLPACK_CPU = 1


def adapter_for(x: object) -> Callable[..., Array] | None:
    names = ((kind.__module__.partition(".")[0], kind.__name__) for kind in type(x).__mro__)
    return next((ADAPTERS[name] for name in names if name in ADAPTERS), None)


def on_host(x: Array) -> Array:
    """A NumPy array or SciPy sparse matrix with the values of `x`."""
    if is_on_gpu(x):
        return x.get()
    if hasattr(x, "detach"):  # a torch tensor
        x = x.detach().cpu().resolve_conj()
        x = x.float() if str(x.dtype) == "torch.bfloat16" else x
    return x if is_sparse(x) else np.asarray(x)


def as_input(x: Array) -> Array:
    """`x` as a NumPy array, unless it is a CuPy, sparse or adapted one."""
    if type(x) is np.ndarray:
        return x
    if isinstance(x, np.ma.MaskedArray):
        raise TypeError("got a masked array; expected a plain one, such as X.filled(0)")
    if is_cupy(x) or is_sparse(x) or adapter_for(x):
        return x
    if isinstance(x, np.ndarray) or not hasattr(x, "__dlpack_device__"):
        return np.asarray(x)
    name = f"{type(x).__module__}.{type(x).__qualname__}"
    if x.__dlpack_device__()[0] != _DLPACK_CPU:
        raise TypeError(
            f"got a {name} that is not in host memory; expected a CuPy array or a torch tensor. "
            "cupy.from_dlpack(X) makes one without a copy"
        )
    try:
        return np.from_dlpack(x)
    except (BufferError, RuntimeError, TypeError) as error:
        raise TypeError(f"got a {name} that NumPy cannot read through DLPack: {error}") from error
