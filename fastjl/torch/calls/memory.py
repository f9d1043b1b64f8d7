"""Views real tensors as NumPy, CuPy or sparse arrays, without changing or copying them."""

import importlib
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from types import ModuleType, SimpleNamespace

import numpy as np
import torch

from fastjl.backends import cpu
from fastjl.backends.base import Backend
from fastjl.backends.common.dtypes import BFLOAT16_BITS, Array, DType, SparseArray, is_bfloat16
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.cuda.backend import on_device
from fastjl.backends.cuda.common import memory
from fastjl.torch import private

_NUMPY_DTYPES: dict[torch.dtype, DType] = {
    getattr(torch, name): np.dtype(name)
    for name in (
        *("bool", "float16", "float32", "float64", "complex64", "complex128"),
        *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
    )
} | {torch.bfloat16: BFLOAT16_BITS}

_CPU = torch.device("cpu")
_LEGACY_STREAM = 1  # cudaStreamLegacy. CuPy can treat 0 as the per-thread stream
# A writable pointer would make a copy-on-write tensor copy itself. Older torch has no other.
address_to_read = getattr(torch.Tensor, "const_data_ptr", torch.Tensor.data_ptr)


def numpy_dtype(dtype: torch.dtype) -> DType:
    if dtype not in _NUMPY_DTYPES:
        raise TypeError(f"got {dtype}; expected bfloat16 or a type that NumPy has")
    return _NUMPY_DTYPES[dtype]


def torch_dtype(dtype: DType) -> torch.dtype:
    return torch.bfloat16 if is_bfloat16(dtype) else getattr(torch, dtype.name)


def form_of(tensor: torch.Tensor) -> ArrayForm:
    dtype = numpy_dtype(tensor.dtype)
    strides = tuple(step * dtype.itemsize for step in tensor.stride())
    return ArrayForm(tuple(tensor.shape), strides, dtype, address_to_read(tensor) % 16)


def backend_on(device: torch.device) -> Backend:
    return cpu.backend() if device.type == "cpu" else on_device(device.index)


@cache
def device_of(backend: Backend) -> torch.device:
    return _CPU if backend.device < 0 else torch.device("cuda", backend.device)


def working_on(device: torch.device) -> AbstractContextManager[None]:
    """The context in which to make and use views of that device's tensors."""
    if device.type not in ("cpu", "cuda"):
        raise TypeError(f"got a tensor on {device}; expected one on a CPU or CUDA device")
    return nullcontext() if device.type == "cpu" else _lent_to_cupy(_cupy(), device)


def host_array(tensor: torch.Tensor) -> Array:
    """A view of a CPU tensor. `Tensor.numpy()` would forbid resizing it for good."""
    form = form_of(tensor)
    if not tensor.numel():
        return np.empty(form.shape, form.dtype)
    interface = {"version": 3, "data": (address_to_read(tensor), True), "typestr": form.dtype.str}
    interface |= {"shape": form.shape, "strides": form.strides}
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=tensor))


def dense_view(tensor: torch.Tensor) -> Array:
    """It is valid only while the tensor lives. DLPack would refuse some devices and streams."""
    return backend_on(tensor.device).viewer(form_of(tensor))(address_to_read(tensor))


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
    held = values.resolve_conj().ravel(), places // shape[1], places % shape[1]
    data, *position = (dense_view(each).copy() for each in held)
    library = importlib.import_module("scipy.sparse" if tensor.is_cpu else "cupyx.scipy.sparse")
    return library.coo_matrix((data, tuple(position)), shape).tocsr()


def _cupy() -> ModuleType:
    try:
        return importlib.import_module("cupy")
    except ImportError as error:
        raise ImportError("CUDA tensors need CuPy: install the cuda12 or cuda13 extra") from error


@contextmanager
def _lent_to_cupy(cupy: ModuleType, device: torch.device) -> Iterator[None]:
    """Gives CuPy torch's device, stream and allocator, so that neither waits for the other."""

    def lend(size: int) -> tuple[int, object]:
        work = torch.empty(size, dtype=torch.uint8, device=device)
        return work.data_ptr(), work

    # torch may know a device as current that CUDA does not, so only torch can change it for both.
    with torch.cuda.device(device), memory.work_arrays_from(cupy, lend):
        pointer = private.raw_stream(device.index) or _LEGACY_STREAM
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
