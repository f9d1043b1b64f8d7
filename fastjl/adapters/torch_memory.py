"""Views real tensors as NumPy, CuPy or sparse arrays, without changing or copying them."""

import importlib
import importlib.util
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import ModuleType, SimpleNamespace

import numpy as np
import torch

from fastjl.backends import cpu
from fastjl.backends.base import Backend
from fastjl.backends.common.dtypes import BFLOAT16_BITS, Array, DType, SparseArray
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.cuda.backend import on_device
from fastjl.backends.cuda.common import memory
from fastjl.backends.cuda.common.libraries import version_of

_NUMPY_DTYPES: dict[torch.dtype, DType] = {
    getattr(torch, name): np.dtype(name)
    for name in (
        *("bool", "float16", "float32", "float64", "complex64", "complex128"),
        *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
    )
} | {torch.bfloat16: BFLOAT16_BITS}

_LEGACY_STREAM = 1  # torch's stream 0, which CuPy may have been told to take for another
_BFLOAT16_FIELDS = BFLOAT16_BITS.descr
# A writable pointer would make a copy-on-write tensor copy itself. Older torch has no other.
address_to_read = getattr(torch.Tensor, "const_data_ptr", torch.Tensor.data_ptr)


def numpy_dtype(dtype: torch.dtype) -> DType:
    if dtype not in _NUMPY_DTYPES:
        raise TypeError(f"got {dtype}; expected bfloat16 or a type that NumPy has")
    return _NUMPY_DTYPES[dtype]


def form_of(tensor: torch.Tensor) -> ArrayForm:
    dtype = numpy_dtype(tensor.dtype)
    strides = tuple(step * dtype.itemsize for step in tensor.stride())
    return ArrayForm(tuple(tensor.shape), strides, dtype, address_to_read(tensor) % 16)


def backend_on(device: torch.device) -> Backend:
    return cpu.backend() if device.type == "cpu" else on_device(_cupy(), device.index)


def working_on(device: torch.device) -> AbstractContextManager[None]:
    """The context in which to make and use views of that device's tensors."""
    if device.type not in ("cpu", "cuda"):
        raise TypeError(f"got a tensor on {device}; expected one on a CPU or CUDA device")
    return nullcontext() if device.type == "cpu" else _lent_to_cupy(_cupy(), device)


def dense_view(tensor: torch.Tensor, writable: bool = False) -> Array:
    tensor = tensor.resolve_conj() if tensor.is_complex() else tensor
    if tensor.is_cpu:
        return _host_view(tensor, writable)
    # DLPack would refuse a tensor off torch's current device, and some of CuPy's streams.
    cupy, form = _cupy(), form_of(tensor)
    dtype = _bfloat16(cupy) if tensor.dtype == torch.bfloat16 else form.dtype
    if not tensor.numel():
        return cupy.empty(form.shape, dtype)
    address = tensor.data_ptr() if writable else address_to_read(tensor)
    held = cupy.cuda.UnownedMemory(address, len(form.extent), tensor, tensor.device.index)
    return cupy.ndarray(form.shape, dtype, cupy.cuda.MemoryPointer(held, 0), form.strides)


def _host_view(tensor: torch.Tensor, writable: bool) -> Array:
    """`Tensor.numpy()` would forbid resizing the tensor for good."""
    dtype = numpy_dtype(tensor.dtype)
    address = tensor.data_ptr() if writable else address_to_read(tensor)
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


def _bfloat16(cupy: ModuleType) -> DType:
    if version_of(cupy) < (14, 0) or not importlib.util.find_spec("ml_dtypes"):
        raise TypeError(
            "on bfloat16 CUDA tensors this call needs CuPy 14, NumPy 2.1.2 and ml_dtypes; "
            "or use X.float()"
        )
    return np.dtype(importlib.import_module("ml_dtypes").bfloat16)


@contextmanager
def _lent_to_cupy(cupy: ModuleType, device: torch.device) -> Iterator[None]:
    """Gives CuPy torch's device, stream and allocator, so that neither waits for the other."""

    def lend(size: int) -> tuple[int, object]:
        work = torch.empty(size, dtype=torch.uint8, device=device)
        return work.data_ptr(), work

    # torch may know a device as current that CUDA does not, so only torch can change it for both.
    with torch.cuda.device(device), memory.work_arrays_from(cupy, lend):
        pointer = torch._C._cuda_getCurrentRawStream(device.index) or _LEGACY_STREAM
        if hasattr(cupy.cuda.Stream, "from_external"):
            handle = SimpleNamespace(__cuda_stream__=lambda: (0, pointer))
            stream = cupy.cuda.Stream.from_external(handle)
        else:
            stream = cupy.cuda.ExternalStream(pointer, device.index)
        # Up to CuPy 14.2, leaving `with stream:` would undo the caller's earlier `use()`.
        previous = cupy.cuda.get_current_stream()
        stream.use()
        try:
            yield
        except cupy.cuda.memory.OutOfMemoryError as error:
            raise torch.OutOfMemoryError(
                f"no room on {device} for an operator's tables, which lie outside torch's cache; "
                f"torch.cuda.empty_cache() may help. {error}"
            ) from error
        finally:
            previous.use()
