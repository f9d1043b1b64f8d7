"""Decides what kind of array a caller passed, or refuses it by name."""

import importlib
import sys
from collections.abc import Mapping

import numpy as np

from fastjl.backends import is_cupy, is_on_gpu, is_sparse
from fastjl.backends.common.dtypes import Array
from fastjl.operators.frames import is_pandas, numbers_of
from fastjl.operators.tracing import constant_when_compiled
from fastjl.stored.blocks import StoredArray, StoredRows
from fastjl.stored.copied_rows import sparse_rows
from fastjl.stored.libraries import as_stored

# The module that takes each kind of array, by its top-level package and class name. fastjl.adapters
# fills this in. Each has apply(operator, X, axis, out, dtype), where no axis means `matvec`, and
# apply_parts(operator, parts, out, dtype).
ADAPTERS: dict[str, str] = {}

_BACKEND_KINDS = "numpy.ndarray", "cupy.ndarray", "fastjl.StoredArray", "builtins.object"
_DLPACK_CPU = 1
_adapter_names: dict[type, str] = {}


@constant_when_compiled
def adapter_name(kind: type) -> str:
    """Its adapter's key in `sys.modules`, where torch.compile too can look it up."""
    try:
        return _adapter_names[kind]
    except KeyError:
        return _adapter_names.setdefault(kind, _imported_adapter(kind))


def _imported_adapter(kind: type) -> str:
    names = [f"{base.__module__.partition('.')[0]}.{base.__name__}" for base in kind.__mro__]
    # Subclasses of NumPy's array, such as masked ones, have to be looked at first.
    known = (n for n in names if n in ADAPTERS and (n != "numpy.ndarray" or kind is np.ndarray))
    return importlib.import_module(ADAPTERS[next(known)]).__name__


def family_of(x: object) -> str | None:
    """None for what a back end can be given, whole or in blocks. Otherwise its adapter's name."""
    return _family_of(type(x))


@constant_when_compiled
def _family_of(kind: type) -> str | None:
    name = adapter_name(kind)
    return None if any(name == ADAPTERS[each] for each in _BACKEND_KINDS) else name


def is_linear_operator(x: object) -> bool:
    """Ours, or another library's."""
    return type(x) is not np.ndarray and hasattr(x, "matmat") and hasattr(x, "rmatmat")


def on_host(x: Array) -> Array:
    """A NumPy array or SciPy sparse matrix with the values of `x`."""
    if is_on_gpu(x):
        return x.get()
    if family_of(x) == ADAPTERS["torch.Tensor"]:
        return sys.modules[ADAPTERS["torch.Tensor"]].on_host(x)
    if isinstance(x, StoredArray):
        return x.as_written().whole()
    if isinstance(x, StoredRows):
        return sparse_rows(x, np.arange(x.shape[0]))
    return x if is_sparse(x) else _unmasked(x)


def as_input(x: Array) -> Array:
    """`x` as a NumPy array, unless it is a CuPy, sparse, stored or adapted one."""
    if type(x) is np.ndarray:
        return x
    if isinstance(x, np.ma.MaskedArray):
        raise TypeError("got a masked array; expected a plain one, such as X.filled(0)")
    if is_cupy(x) or is_sparse(x) or family_of(x):
        return x
    if (stored := as_stored(x)) is not None:
        return stored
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
