"""What a user's type checker must accept and refuse. `make lint` runs mypy on this.

Under --strict an ignore that is not needed is an error, so each one asserts a refusal.
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from typing_extensions import assert_type

import fastjl


def cases(x: NDArray[np.float32], on_gpu: Any, tensor: torch.Tensor) -> None:
    A = fastjl.sors(8, 64)
    assert_type(A, fastjl.Sors)
    assert_type(fastjl.block_sors(8, 64).C, fastjl.Operator)
    assert_type(A @ A.T, fastjl.Operator)
    assert_type(2 * A, fastjl.Operator)
    assert_type(A @ x, NDArray[Any])
    assert_type(A.matvec(x), NDArray[Any])
    assert_type(fastjl.fwht(x), NDArray[Any])
    assert_type(fastjl.distortion(A, x), fastjl.Distortion)
    assert_type(fastjl.recover(x, x), fastjl.Recovery)
    assert_type(fastjl.info()["cuda"]["available"], bool)
    assert_type(A.apply(tensor), torch.Tensor)
    assert_type(A.apply(tensor, dtype=torch.bfloat16), torch.Tensor)
    assert_type(A.apply_parts({"weight": tensor}), torch.Tensor)
    assert_type(A.apply_parts([x, x]), NDArray[Any])
    fastjl.torch.Projection(A)
    A.apply([1.0] * 64)
    A.apply(on_gpu).get()
    (A @ on_gpu).get()
    fastjl.sklearn.FastRandomProjection(8)

    fastjl.sors(8, 64, basis="hadamrd")  # type: ignore[arg-type]
    fastjl.block_sors(8, 64, outer="normal")  # type: ignore[arg-type]
    fastjl.orthonormal_system(8, 64, system="fourier")  # type: ignore[arg-type]
    fastjl.fwht(x, norm="unit")  # type: ignore[call-overload]
    fastjl.sorz(8, 64)  # type: ignore[attr-defined]
    A.apply(x).no_such_thing()  # type: ignore[attr-defined]
    fastjl.info()["gpu"]  # type: ignore[typeddict-item]
