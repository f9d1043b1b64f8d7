"""Decides what kind of array a caller passed, or refuses it by name."""

import importlib
from collections.abc import Mapping
from types import SimpleNamespace

import numpy as np

from fastjl.array_kinds import is_on_gpu, is_sparse, kind_of
from fastjl.backends.common.dtypes import Array
from fastjl.operators.frames import numbers_of
from fastjl.stored.blocks import StoredArray, StoredRows
from fastjl.stored.copied_rows import sparse_rows
from fastjl.stored.libraries import as_stored
from fastjl.tracing import constant_when_compiled

# The registry. fastjl.adapters lists a module for each kind of array. That module, or its ADAPTER,
# has `apply`, `apply_parts` and perhaps `apply_outer`, as `Runner` does.
ADAPTER_MODULES: dict[str, str] = {}
adapters = SimpleNamespace()  # those that are loaded, by kind

_FAMILIES = "tensor", "dtensor", "symbol", "dask"  # whose results are of their own kind
_DLPACK_CPU = 1
_adapter_names: dict[type, str] = {}


@constant_when_compiled
def adapter_name(cls: type) -> str:
    """The attribute of `adapters` that takes such arrays, once this has loaded it."""
    try:
        return _adapter_names[cls]
    except KeyError:
        kind = kind_of(cls) if kind_of(cls) in ADAPTER_MODULES else "other"
        module = importlib.import_module(ADAPTER_MODULES[kind])
        setattr(adapters, kind, getattr(module, "ADAPTER", module))
        return _adapter_names.setdefault(cls, kind)


def family_of(x: object) -> str | None:
    """None for what a back end can be given, whole or in blocks. Otherwise its kind."""
    kind = kind_of(type(x))
    return kind if kind in _FAMILIES else None


def is_linear_operator(x: object) -> bool:
    """Ours, or another library's."""
    return kind_of(type(x)) == "other" and hasattr(x, "matmat") and hasattr(x, "rmatmat")


def on_host(x: Array) -> Array:
    """A NumPy array or SciPy sparse matrix with the values of `x`."""
    if is_on_gpu(x):
        return x.get()
    if family_of(x) == "tensor":
        return getattr(adapters, adapter_name(type(x))).on_host(x)
    if isinstance(x, StoredArray):
        return x.as_written().whole()
    if isinstance(x, StoredRows):
        return sparse_rows(x, np.arange(x.shape[0]))
    return x if is_sparse(x) else _unmasked(x)


def as_input(x: Array) -> Array:
    """`x` as a NumPy array, unless it is a CuPy, sparse, stored or adapted one."""
    if (kind := kind_of(type(x))) in ("numpy", "cupy", "sparse", "gpu sparse", *_FAMILIES):
        return x
    if isinstance(x, np.ma.MaskedArray):
        raise TypeError("got a masked array; expected a plain one, such as X.filled(0)")
    if (stored := as_stored(x)) is not None:
        return stored
    if isinstance(x, Mapping):
        raise TypeError(
            f"got a {type(x).__name__}; expected one array. Arrays by name, such as gradients by "
            "layer, go to Operator.apply_parts()"
        )
    if is_linear_operator(x):
        raise TypeError("got an operator; expected an array. Operators are multiplied with @")
    if kind == "pandas":
        return numbers_of(x)
    if isinstance(x, np.ndarray) or not hasattr(x, "__dlpack_device__"):
        return _unmasked(x)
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


def _unmasked(x: object) -> Array:
    """np.asarray, which would drop the masks of a list's items, or of what `__array__` gives."""
    refuse_masked(x)
    refuse_masked(array := np.asanyarray(x))
    return np.asarray(array)


def refuse_masked(x: object) -> None:
    if _holds_masked(x):
        raise ValueError("got masked values; fill them first, as with X.filled(0)")


def _holds_masked(x: object) -> bool:
    if not isinstance(x, (list, tuple)):
        return isinstance(x, np.ma.MaskedArray) and bool(np.ma.is_masked(x))
    may_hold = any(issubclass(kind, (list, tuple, np.ma.MaskedArray)) for kind in set(map(type, x)))
    return may_hold and any(map(_holds_masked, x))
