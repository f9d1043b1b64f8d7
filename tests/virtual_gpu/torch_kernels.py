"""The few of torch's own kernels that the tests need: copies, casts, fills and multiples,
and those of the GPU report's peers.

They are machine code, so here torch's CPU kernels do the work, in the stream's order. Any other
kernel of torch's raises, so that no result can depend on one that did not run.
"""

import ctypes
import warnings
from functools import cache

import torch
import torch.utils._triton
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from tests.virtual_gpu import log, memory, streams

_ON_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_NATIVE = "_to_copy", "copy_", "empty", "_unsafe_view", "record_stream"
_OF_PEERS = (
    *("normal_", "random_.from", "mm", "bmm", "index_add_", "index_select"),
    *("cat", "neg", "sub.Tensor"),
)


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


def _through_the_host(name):
    """For the peers, which need not be quick here or fit in a graph."""
    packet, _, overload = name.partition(".")
    operation = getattr(getattr(torch.ops.aten, packet), overload or "default")

    def kernel(*arguments, **options):
        on_host = tree_map_only(torch.Tensor, torch.Tensor.cpu, arguments)
        result = operation(*on_host, **options)
        return arguments[0].copy_(result) if packet.endswith("_") else result.cuda()

    return kernel


def _sparse_product(matrix, dense):
    return (matrix.cpu().to_dense() @ dense.cpu()).cuda()  # the CPU's own takes no bfloat16


class AllThroughTheHost(TorchDispatchMode):
    """Runs whole models. As on a GPU, an operation takes no CPU tensors but scalars and indices."""

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        options, name = options or {}, operation.overloadpacket.__name__
        tensors = [x for x in tree_leaves((arguments, options)) if isinstance(x, torch.Tensor)]
        device = options.get("device") or next((x.device for x in tensors if x.is_cuda), None)
        is_native = operation.is_view or operation.namespace != "aten" or name in _NATIVE
        if is_native or device is None or device.type != "cuda":
            return operation(*arguments, **options)
        if name != "index" and any(x.is_cpu and x.ndim for x in tensors):
            raise RuntimeError(f"{operation} got tensors on both the CPU and the GPU")
        given, options = tree_map_only(torch.Tensor, torch.Tensor.cpu, (arguments, options))
        result = operation(
            *given, **{**options, **({"device": "cpu"} if "device" in options else {})}
        )
        if name.endswith("_"):
            return arguments[0].copy_(result)
        return tree_map_only(torch.Tensor, lambda x: x.to(device), result)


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
        for name in _OF_PEERS:
            library.impl(name, _through_the_host(name), "CUDA")
        library.impl("mm", _sparse_product, "SparseCsrCUDA")
    return library
