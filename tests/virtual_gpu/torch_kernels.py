"""The few of torch's own kernels that the tests need: copies, casts, fills and multiples.

They are machine code, so here torch's CPU kernels do the work, in the stream's order. Any other
kernel of torch's raises, so that no result can depend on one that did not run.
"""

import ctypes
import warnings
from functools import cache

import torch
import torch.utils._triton

from tests.virtual_gpu import log, memory, streams

_ON_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)


def _on_host(tensor):
    """A CPU tensor on the same bytes."""
    last = sum(
        (length - 1) * step for length, step in zip(tensor.shape, tensor.stride(), strict=True)
    )
    span = (ctypes.c_char * ((last + 1) * tensor.itemsize)).from_address(tensor.data_ptr())
    view = torch.frombuffer(span, dtype=tensor.dtype).as_strided(tensor.shape, tensor.stride())
    view = view.conj() if tensor.is_conj() else view
    return torch._neg_view(view) if tensor.is_neg() else view


def _submit(name, operation, target, *sources):
    if target.numel():
        tensors = target, *sources
        views, handle = (
            [*map(_on_host, tensors)],
            torch.cuda.current_stream(target.device).cuda_stream,
        )
        touched = [memory.holding(tensor.data_ptr(), 1) for tensor in tensors]

        def run():
            with torch.inference_mode():  # whichever mode the views were made in
                operation(*views)

        log.note_launch(log.Launch(f"torch's {name}", target.device.index, handle))
        with torch.cuda.device(target.device):
            streams.named(handle).submit(run, touched)
    return target


def _copy(target, source, non_blocking=False):
    if target.device == source.device:
        return _submit("copy", torch.Tensor.copy_, target, source)
    return torch.ops.aten.copy_.default.redispatch(_ON_CPU, target, source, non_blocking)


def _copy_each(targets, sources, non_blocking=False):
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


def _fill(target, value):
    return _submit("fill", lambda view: view.fill_(value), target)


def _multiply(target, factor):
    return _submit("multiply", lambda view: view.mul_(factor), target)


@cache
def install():
    # torch.compile asks for this even where it makes no Triton kernel, and Triton needs the driver.
    torch.utils._triton.triton_hash_with_backend = lambda: "virtual GPU"
    library = torch.library.Library("aten", "IMPL")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*Overriding a previously registered kernel")
        for name, kernel in {
            "copy_": _copy,
            "_foreach_copy_": _copy_each,
            "fill_.Scalar": _fill,
            "mul_.Tensor": _multiply,
        }.items():
            library.impl(name, kernel, "CUDA")
    return library
