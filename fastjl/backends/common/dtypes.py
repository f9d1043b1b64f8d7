"""Which element types are accepted, and the precision that each computes in."""

from functools import lru_cache
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike

# Neither CuPy nor SciPy ships types, so these two names are for the reader.
Array: TypeAlias = Any  # of NumPy or CuPy
SparseArray: TypeAlias = Any  # of SciPy or cupyx
DType: TypeAlias = "np.dtype[Any]"

FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
# NumPy has no bfloat16. This tags raw bits as such, so that ml_dtypes need not be installed.
BFLOAT16_BITS = np.dtype([("bfloat16", np.uint16)])


class GpuArray(Protocol):
    """A CuPy array or a torch tensor."""

    @property
    def __cuda_array_interface__(self) -> dict[str, Any]: ...


OnGpu = TypeVar("OnGpu", bound=GpuArray)


class TorchDType(Protocol):
    @property
    def is_floating_point(self) -> bool: ...


Precision: TypeAlias = "DTypeLike | TorchDType | None"


class ForeignOperator(Protocol):
    """Another library's linear operator, such as SciPy's, cupyx's or PyLops's."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> DTypeLike: ...

    def matmat(self, columns: Array, /) -> Array: ...

    def rmatmat(self, columns: Array, /) -> Array: ...


def wanted_dtype(dtype: Any) -> "DType | None":
    """A caller's `dtype=`, for anything but a tensor."""
    return None if dtype is None else np.dtype(dtype)


def is_bfloat16(dtype: DType) -> bool:
    return dtype.kind == "V" and (dtype.name == "bfloat16" or dtype == BFLOAT16_BITS)


def is_16_bit(dtype: DType) -> bool:
    """Whether it is float16 or bfloat16, which results are rounded to but never summed in."""
    return dtype.char == "e" or is_bfloat16(dtype)


def precision_of(dtype: DType) -> DType:
    if dtype.kind in "biu":
        return FLOAT64
    if dtype.char in "efF" or is_bfloat16(dtype):
        return FLOAT32
    if dtype.char in "dD":
        return FLOAT64
    names = {"O": "an object", "S": "a string", "U": "a string", "T": "a string"}
    raise TypeError(
        f"got {names.get(dtype.kind, 'an')} array of dtype {dtype}; expected booleans, integers, "
        "float16, bfloat16, float32, float64, complex64 or complex128"
    )


@lru_cache(maxsize=256)
def result_dtype(given: DType, complex_map: bool, wanted: "DType | None" = None) -> DType:
    """The result's type for input of type `given`, in the precision of `wanted` if set."""
    precision = precision_of(given)
    if wanted is not None:
        if wanted.char not in "fdFD":
            raise TypeError(
                "dtype must be float32, float64, complex64, complex128, float16 or bfloat16, "
                f"got {wanted}"
            )
        precision = precision_of(wanted)
    is_complex = complex_map or given.kind == "c" or (wanted is not None and wanted.kind == "c")
    return np.result_type(precision, np.complex64) if is_complex else precision


def in_precision_of(out: Array, is_complex: bool) -> DType:
    """The real or complex type that has `out`'s precision."""
    return result_dtype(precision_of(out.dtype), is_complex)
