"""`apply_outer` on tensors."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from fastjl.families.outer_sketch import OuterSketch
from fastjl.operators import outer_products
from fastjl.torch.calls import checks
from fastjl.torch.calls.memory import numpy_dtype
from fastjl.torch.calls.runner import RUNNER


def checked_type(
    operator: OuterSketch, left: Tensor, right: Tensor, out: Any, dtype: Any
) -> torch.dtype:
    """The result's, once all arguments have been checked."""
    for factor in (left, right):
        if not isinstance(factor, Tensor) or factor.layout != torch.strided:
            kind = "sparse" if isinstance(factor, Tensor) else f"a {type(factor).__name__}"
            raise TypeError(f"a factor is {kind}; expected two dense tensors")
    shape = *outer_products.batch_shape(operator.sides, left.shape, right.shape), operator.shape[0]
    return checks.for_result(False, [left, right], shape, out, dtype)


def apply_one_hot(operator: OuterSketch, indices: Tensor, right: Tensor, dtype: Any) -> Tensor:
    """`apply_outer` for a left factor whose terms are unit vectors, which is never formed."""
    used, positions = np.unique(indices.cpu().numpy(), return_inverse=True)
    contents = np.ones(len(used), numpy_dtype(dtype)), used, np.arange(len(used) + 1)
    units = scipy.sparse.csr_array(contents, shape=(len(used), operator.sides[0]))
    table = torch.from_numpy(operator._left.apply(units)).to(right.device)
    embedded = table[torch.from_numpy(positions.reshape(indices.shape)).to(right.device)]
    return RUNNER.apply_several(
        operator, [embedded, right], None, dtype, None, "embedded left", (len(right),)
    )


def differentiably(operator: OuterSketch, left: Tensor, right: Tensor, dtype: Any) -> Tensor:
    """The same steps as operations that torch can trace, batch and differentiate."""
    blocks = operator._blocks
    first = operator._left.apply(left, dtype=dtype).unflatten(-1, (blocks.count, -1))
    second = operator._right.apply(right, dtype=dtype).unflatten(-1, (blocks.count, -1))
    short, long = (second, first) if blocks.is_transposed else (first, second)
    with torch.autocast("cuda" if left.is_cuda else "cpu", enabled=False):
        products = torch.einsum("...tbi,...tbj->...bij", short, long)
    sums = products.flatten(-3) * blocks.scale
    return sums if operator._fold is None else operator._fold.apply(sums)
