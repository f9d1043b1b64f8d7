"""Applies operators to PyTorch tensors, without copies and with derivatives."""

import importlib
import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike

from fastjl.backends.cuda.libraries import version_of
from fastjl.backends.dtypes import BFLOAT16_BITS, DType, result_dtype
from fastjl.operators.operator import Operator


def apply(
    operator: Operator,
    X: torch.Tensor,
    axis: int,
    out: object,
    dtype: "DTypeLike | torch.dtype | None",
) -> torch.Tensor:
    if X.layout != torch.strided or X.device.type not in ("cpu", "cuda"):
        raise TypeError(
            f"got a tensor with layout {X.layout} on {X.device}; expected a strided one on a "
            "CPU or CUDA device"
        )
    wanted = None if dtype is None else _numpy_dtype(dtype)
    result = result_dtype(_numpy_dtype(X.dtype), operator.dtype.kind == "c", wanted)
    if out is None:
        points = _Linear.apply(X.movedim(axis, -1), operator, result)  # type: ignore[no-untyped-call]
        return torch.movedim(points, -1, axis)
    if not isinstance(out, torch.Tensor) or out.device != X.device:
        raise TypeError(f"out must be a tensor on {X.device}, like the input")
    if torch.is_grad_enabled() and (X.requires_grad or out.requires_grad):
        raise ValueError("out= cannot record derivatives; leave it out, or use torch.no_grad()")
    if out.is_conj() or out.is_neg():
        raise ValueError("out is a lazily conjugated or negated view; expected a plain tensor")
    _run(operator, X, axis, out, result)
    torch.autograd.graph.increment_version(out)
    return out


def _numpy_dtype(dtype: "DTypeLike | torch.dtype") -> DType:
    if dtype == torch.bfloat16:
        return BFLOAT16_BITS
    try:
        return np.dtype(
            str(dtype).removeprefix("torch.") if isinstance(dtype, torch.dtype) else dtype
        )
    except TypeError:
        raise TypeError(f"got {dtype}; expected bfloat16 or a type that NumPy has") from None


def _run(operator: Operator, X: torch.Tensor, axis: int, out: torch.Tensor, dtype: DType) -> None:
    X = X.detach().resolve_conj().resolve_neg()
    if X.device.type == "cpu":
        bfloat16 = X.dtype == torch.bfloat16
        points = X.view(torch.int16).numpy().view(BFLOAT16_BITS) if bfloat16 else X.numpy()
        operator.apply(points, axis, out=out.detach().numpy(), dtype=dtype)
        return
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        raise ImportError("CUDA tensors need CuPy: install the cuda12 or cuda13 extra") from error
    if X.dtype == torch.bfloat16 and not _reads_bfloat16(cupy):
        raise TypeError(
            "bfloat16 CUDA tensors need CuPy 14, NumPy 2.1.2 and ml_dtypes; or use X.float()"
        )
    with on_stream(cupy, X.device.index, torch.cuda.current_stream(X.device).cuda_stream):
        operator.apply(cupy.from_dlpack(X), axis, out=cupy.from_dlpack(out.detach()), dtype=dtype)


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


class _Linear(torch.autograd.Function):
    """Along the last axis. The derivatives are operators too, so they can be derived again."""

    @staticmethod
    def forward(X: torch.Tensor, operator: Operator, dtype: DType) -> torch.Tensor:
        shape = (*X.shape[:-1], operator.shape[0])
        out = torch.empty(shape, dtype=getattr(torch, dtype.name), device=X.device)
        _run(operator, X, -1, out, dtype)
        return out

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
        X, ctx.operator, ctx.result_dtype = inputs
        ctx.input_dtype = X.dtype

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        pulled = ctx.operator.H.apply(gradients[0])
        return (
            (pulled if ctx.input_dtype.is_complex else pulled.real).to(ctx.input_dtype),
            None,
            None,
        )

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        return ctx.operator.apply(tangents[0], dtype=ctx.result_dtype)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> tuple[torch.Tensor, int]:
        X, operator, dtype = inputs
        return operator.apply(X.movedim(in_dims[0], 0), dtype=dtype), 0
