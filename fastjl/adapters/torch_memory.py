"""Views real tensors as NumPy, CuPy or sparse arrays, without changing or copying them."""

import importlib
import importlib.util
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import ModuleType, SimpleNamespace

import numpy as np
import torch

from fastjl.backends.cuda.libraries import version_of
from fastjl.backends.dtypes import BFLOAT16_BITS, Array, DType, SparseArray

_NUMPY_DTYPES: dict[torch.dtype, DType] = {
    getattr(torch, name): np.dtype(name)
    for name in (
        *("bool", "float16", "float32", "float64", "complex64", "complex128"),
        *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
    )
} | {torch.bfloat16: BFLOAT16_BITS}

_BFLOAT16_FIELDS = BFLOAT16_BITS.descr
# A writable pointer would make a copy-on-write tensor copy itself. Older torch has no other.
_address_to_read = getattr(torch.Tensor, "const_data_ptr", torch.Tensor.data_ptr)


def numpy_dtype(dtype: torch.dtype) -> DType:
    if dtype not in _NUMPY_DTYPES:
        raise TypeError(f"got {dtype}; expected bfloat16 or a type that NumPy has")
    return _NUMPY_DTYPES[dtype]


def working_on(device: torch.device) -> AbstractContextManager[None]:
    """The context in which to make and use views of that device's tensors."""
    if device.type == "cpu":
        return nullcontext()
    if device.type != "cuda":
        raise TypeError(f"got a tensor on {device}; expected one on a CPU or CUDA device")
    return on_stream(_cupy(), device.index, torch.cuda.current_stream(device).cuda_stream)


def dense_view(tensor: torch.Tensor, writable: bool = False) -> Array:
    if tensor.is_cpu:
        return _host_view(tensor, writable)
    if tensor.dtype == torch.bfloat16 and not _reads_bfloat16(_cupy()):
        raise TypeError(
            "bfloat16 CUDA tensors need CuPy 14, NumPy 2.1.2 and ml_dtypes; or use X.float()"
        )
    return _cupy().from_dlpack(tensor.detach())


def _host_view(tensor: torch.Tensor, writable: bool) -> Array:
    """`Tensor.numpy()` would forbid resizing the tensor for good."""
    dtype = numpy_dtype(tensor.dtype)
    address = tensor.data_ptr() if writable else _address_to_read(tensor)
    if not tensor.numel():
        return np.empty(tensor.shape, dtype)
    interface = {
        "version": 3,
        "data": (address, not writable),
        "typestr": dtype.str,
        "shape": tensor.shape,
    }
    if dtype is BFLOAT16_BITS:
        interface["descr"] = _BFLOAT16_FIELDS
    if not tensor.is_contiguous():
        interface["strides"] = tuple(step * dtype.itemsize for step in tensor.stride())
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=tensor))


def sparse_rows(tensor: torch.Tensor, batch_axes: int) -> SparseArray:
    """A sparse matrix with the first `batch_axes` as its rows, and the rest as its columns."""
    entries = tensor.detach()
    entries = entries if entries.layout == torch.sparse_coo else entries.to_sparse_coo()
    indices, values = entries._indices(), entries._values()  # repeats may stay, and add up
    places = indices.new_zeros(indices.shape[1])
    for index, length in zip(indices, tensor.shape, strict=False):
        if len(index) and not 0 <= index.min() <= index.max() < length:
            raise ValueError(f"the sparse tensor is damaged: expected indices in range({length})")
        places = places * length + index
    per_entry = math.prod(values.shape[1:])  # over 1 where the last axes are dense
    places = (places[:, None] * per_entry + torch.arange(per_entry, device=tensor.device)).ravel()
    shape = math.prod(tensor.shape[:batch_axes]), math.prod(tensor.shape[batch_axes:])
    if not values.is_complex():  # sparse libraries lack 16-bit types, and let integers wrap
        values = (
            values.float()
            if values.dtype in (torch.half, torch.bfloat16, torch.float)
            else values.double()
        )
    data, *position = map(dense_view, (values.ravel(), places // shape[1], places % shape[1]))
    library = importlib.import_module("scipy.sparse" if tensor.is_cpu else "cupyx.scipy.sparse")
    return library.coo_matrix((data, tuple(position)), shape).tocsr()


def _cupy() -> ModuleType:
    try:
        return importlib.import_module("cupy")
    except ImportError as error:
        raise ImportError("CUDA tensors need CuPy: install the cuda12 or cuda13 extra") from error


def _reads_bfloat16(cupy: ModuleType) -> bool:
    return version_of(cupy) >= (14, 0) and bool(importlib.util.find_spec("ml_dtypes"))


@contextmanager
def on_stream(cupy: ModuleType, device: int, pointer: int) -> Iterator[None]:
    """Makes torch's stream CuPy's current one, so that neither has to wait for the other."""
    with cupy.cuda.Device(device):
        if hasattr(cupy.cuda.Stream, "from_external"):
            stream = cupy.cuda.Stream.from_external(
                SimpleNamespace(__cuda_stream__=lambda: (0, pointer))
            )
        else:
            stream = cupy.cuda.ExternalStream(pointer, device)
        # Up to CuPy 14.2, leaving `with stream:` would undo the caller's earlier `use()`.
        previous = cupy.cuda.get_current_stream()
        stream.use()
        try:
            yield
        finally:
            previous.use()
