"""Decides what kind of array a caller passed, or refuses it by name."""

from collections.abc import Callable, Mapping
from types import ModuleType

import numpy as np

from fastjl.backends import is_cupy, is_on_gpu, is_sparse
from fastjl.backends.dtypes import Array
from fastjl.operators.frames import is_pandas, numbers_of
from fastjl.operators.tracing import constant_when_compiled

# Arrays that need more than a back end, by top-level package and class name. fastjl.adapters fills
# this in. Each entry gives a module with apply(operator, X, axis, out, dtype) and
# apply_parts(operator, parts, out, dtype).
ADAPTERS: dict[str, Callable[[], ModuleType]] = {}

_DLPACK_CPU = 1


def adapter_for(x: object) -> ModuleType | None:
    name = type(x) is not np.ndarray and _adapted_name(type(x))
    return ADAPTERS[name]() if name else None


@constant_when_compiled
def _adapted_name(kind: type) -> str | None:
    names = (f"{base.__module__.partition('.')[0]}.{base.__name__}" for base in kind.__mro__)
    return next((name for name in names if name in ADAPTERS), None)


def is_linear_operator(x: object) -> bool:
    """Ours, or another library's."""
    return type(x) is not np.ndarray and hasattr(x, "matmat") and hasattr(x, "rmatmat")


def on_host(x: Array) -> Array:
    """A NumPy array or SciPy sparse matrix with the values of `x`."""
    if is_on_gpu(x):
        return x.get()
    if _adapted_name(type(x)) == "torch.Tensor":
        return ADAPTERS["torch.Tensor"]().on_host(x)
    return x if is_sparse(x) else np.asarray(x)


def as_input(x: Array) -> Array:
    """`x` as a NumPy array, unless it is a CuPy, sparse or adapted one."""
    if type(x) is np.ndarray:
        return x
    if isinstance(x, np.ma.MaskedArray):
        raise TypeError("got a masked array; expected a plain one, such as X.filled(0)")
    if is_cupy(x) or is_sparse(x) or adapter_for(x):
        return x
    if isinstance(x, Mapping):
        raise TypeError(
            f"got a {type(x).__name__}; expected one array. Arrays by name, such as gradients by "
            "layer, go to Operator.apply_parts()"
        )
    if is_linear_operator(x):
        raise TypeError("got an operator; expected an array. Operators are multiplied with @")
    if is_pandas(x):
        return numbers_of(x)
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
        if hasattr(x, "__array__"):  # as for JAX's bfloat16, which NumPy's DLPack lacks
            return np.asarray(x)
        raise TypeError(f"got a {name} that NumPy cannot read through DLPack: {error}") from error
