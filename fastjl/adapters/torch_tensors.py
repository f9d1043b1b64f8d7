"""Checks a call on PyTorch tensors, and hands it to the operations of torch_ops.py.

torch.compile traces this code, so it holds no more than shapes and types.
"""

from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastjl.adapters import torch_ops
from fastjl.adapters.torch_derivatives import is_differentiated
from fastjl.adapters.torch_memory import dense_view, numpy_dtype, sparse_rows
from fastjl.adapters.torch_names import name_of, operator_named
from fastjl.backends.dtypes import Array, is_bfloat16
from fastjl.operators.batching import working_dtype
from fastjl.operators.operator import Operator
from fastjl.operators.tracing import constant_when_compiled


def apply(operator: Operator, X: Tensor, axis: int, out: Any, dtype: Any) -> Tensor:
    result_type = _result_type(
        operator._map.is_complex, X.dtype, dtype, getattr(out, "dtype", None)
    )
    is_last = axis == X.ndim - 1
    points = X if is_last else _transposable(X).transpose(axis, -1)
    if out is None:
        result: Tensor = torch_ops.apply(points, name_of(operator), result_type)
        return result if is_last else result.transpose(axis, -1)
    shape = (*X.shape[:axis], operator.shape[0], *X.shape[axis + 1 :])
    target = _checked_out(out, [X], shape, result_type)
    torch_ops.apply_into(points, name_of(operator), target.transpose(axis, -1))
    return target


def apply_parts(operator: Operator, parts: list[Tensor], out: Any, dtype: Any) -> Tensor:
    if any(part.device != parts[0].device for part in parts):
        raise ValueError("the parts are on different devices; expected all on one")
    result_type = _result_type(
        operator._map.is_complex, joined_type(parts), dtype, getattr(out, "dtype", None)
    )
    if out is not None:
        out = _checked_out(out, parts, (parts[0].shape[0], operator.shape[0]), result_type)
    result: Tensor = torch_ops.apply_parts(parts, name_of(operator), result_type)
    return result if out is None else out.copy_(result)


def joined_type(parts: list[Tensor]) -> torch.dtype:
    return reduce(torch.promote_types, {part.dtype for part in parts})


def on_host(x: Tensor) -> Array:
    """A NumPy array or SciPy sparse matrix with its values."""
    x = x.detach().cpu().resolve_conj().resolve_neg()
    x = x.float() if x.dtype == torch.bfloat16 else x
    return dense_view(x) if x.layout == torch.strided else sparse_rows(x, x.ndim - 1)


def node_for(operator: Operator, tracer: Any) -> Any:
    return tracer.create_node("call_function", operator_named, (name_of(operator),), {})


def _transposable(X: Tensor) -> Tensor:
    """Sparse tensors cannot exchange every pair of axes."""
    if X.layout == torch.strided or (X.ndim == 2 and not X.dense_dim()):
        return X
    entries = X.to_sparse_coo()
    if entries.dense_dim():
        raise ValueError("a sparse tensor with dense axes can be embedded along its last axis only")
    return entries


@constant_when_compiled
def _result_type(is_complex: bool, given: torch.dtype, wanted: Any, of_out: Any) -> torch.dtype:
    if wanted is None and of_out in (torch.float16, torch.bfloat16):
        wanted = of_out
    if wanted is not None:
        wanted = numpy_dtype(wanted) if isinstance(wanted, torch.dtype) else np.dtype(wanted)
    result, _ = working_dtype(numpy_dtype(given), is_complex, wanted)
    return torch.bfloat16 if is_bfloat16(result) else getattr(torch, result.name)


def _checked_out(
    out: object, inputs: list[Tensor], shape: tuple[int, ...], dtype: torch.dtype
) -> Tensor:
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
    return out
