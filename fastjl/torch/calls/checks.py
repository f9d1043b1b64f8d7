"""Checks the arguments of a call on tensors. torch.compile traces this, on shapes and types."""

from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from fastjl.maps.base import Map
from fastjl.operators.batching import Axis, axis_to_map, result_shape, working_dtype
from fastjl.operators.parts import GivenParts, checked_parts
from fastjl.torch import private
from fastjl.torch.calls.memory import numpy_dtype, torch_dtype
from fastjl.tracing import constant_when_compiled


def for_tensor(linear: Map, X: Tensor, axis: Axis, out: Any, dtype: Any) -> tuple[int, torch.dtype]:
    """The axis, counted from the first, and the result's type."""
    axis = axis_to_map(linear, tuple(X.shape), axis)
    shape = result_shape(linear, tuple(X.shape), axis)
    return axis, for_result(linear.is_complex, [X], shape, out, dtype)


def for_parts(
    linear: Map, parts: GivenParts, out: Any, dtype: Any
) -> tuple[list[Tensor], torch.dtype]:
    """The tensors in order, and the result's type."""
    tensors = checked_parts(parts, linear.n)
    shape = tensors[0].shape[0], linear.m
    return tensors, for_result(linear.is_complex, tensors, shape, out, dtype)


def for_result(
    is_complex: bool, inputs: list[Tensor], shape: tuple[int, ...], out: Any, dtype: Any
) -> torch.dtype:
    """The type of a result that has that shape, once `out` is known to fit it."""
    if any(tensor.device != inputs[0].device for tensor in inputs):
        raise ValueError("the tensors are on different devices; expected all on one")
    dtype = _result_type(is_complex, joined_type(inputs), dtype, getattr(out, "dtype", None))
    if out is not None:
        _check_out(out, inputs, shape, dtype)
    return dtype


def joined_type(parts: list[Tensor]) -> torch.dtype:
    return reduce(torch.promote_types, {part.dtype for part in parts})


def is_differentiated(tensor: Tensor) -> bool:
    if torch.is_grad_enabled() and tensor.requires_grad:
        return True
    return private.is_in_forward_mode() and forward_ad.unpack_dual(tensor).tangent is not None


@constant_when_compiled
def _result_type(is_complex: bool, given: torch.dtype, wanted: Any, of_out: Any) -> torch.dtype:
    if wanted is None and of_out in (torch.float16, torch.bfloat16):
        wanted = of_out
    if wanted is not None:
        wanted = numpy_dtype(wanted) if isinstance(wanted, torch.dtype) else np.dtype(wanted)
    result, _ = working_dtype(numpy_dtype(given), is_complex, wanted)
    return torch_dtype(result)


def _check_out(
    out: object, inputs: list[Tensor], shape: tuple[int, ...], dtype: torch.dtype
) -> None:
    device = inputs[0].device
    if not isinstance(out, Tensor) or out.device != device or out.layout != torch.strided:
        raise TypeError(f"out must be a tensor on {device}, like the input, and dense")
    if out.shape != shape:
        raise ValueError(f"out has shape {tuple(out.shape)}; expected {shape}")
    if out.dtype != dtype:
        raise TypeError(f"out has dtype {out.dtype}; expected the result's, {dtype}")
    if not torch.compiler.is_compiling() and (out.is_conj() or out.is_neg()):
        raise ValueError("out is a lazily conjugated or negated view; expected a plain tensor")
    if any(is_differentiated(tensor) for tensor in (*inputs, out)):
        raise ValueError("out= cannot record derivatives; leave it out, or use torch.no_grad()")
