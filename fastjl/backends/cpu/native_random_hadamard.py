"""Hands `fastjl.random_hadamard` to its compiled kernel."""

from fastjl._native import RandomHadamardTransform
from fastjl.backends.base import Kernel, kernel_for
from fastjl.backends.common.dtypes import DType
from fastjl.backends.common.random_hadamard_table import RandomHadamard
from fastjl.backends.cpu.native import Compiled, NativeBackend


@kernel_for("native", RandomHadamard)
def _random_hadamard(backend: NativeBackend, table: RandomHadamard, dtype: DType) -> Kernel:
    contents = table.order, table.block, table.packed_signs(), table.factor().ravel()
    return Compiled(RandomHadamardTransform(backend.engines[dtype], *contents))
