"""`fastjl.random_hadamard` as a pass for each factor, where no fused kernel serves."""

from functools import partial

from fastjl.backends.base import Backend, Kernel, kernel_for
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array, DType
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.common.random_hadamard_table import RandomHadamard
from fastjl.backends.steps import Step, by_rows


@kernel_for("any", RandomHadamard)
class StepwiseRandomHadamard(Kernel):
    def __init__(self, backend: Backend, table: RandomHadamard, dtype: DType) -> None:
        self.backend, self.sides = backend, (table.order, table.block)
        self.hadamard = backend.kernel(tables.Hadamard(table.block, table.n**-0.5), dtype)
        self.factor = backend.upload(table.factor().astype(dtype))
        self.signs = backend.upload(table.signs.signs(range(table.n)))

    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        backend, xp, (order, block) = self.backend, self.backend.xp, self.sides
        transform = backend.for_arrays(partial(self.hadamard.plan, adjoint=False))
        factor = self.factor.T if adjoint else self.factor

        def multiply(x: Array, target: Array) -> None:
            blocks, combined = xp.empty((2, 1, len(x), order, block), out.dtype)
            flipped = blocks.reshape(x.shape)
            xp.multiply(backend.cast(x, out.dtype), 1 if adjoint else self.signs, out=flipped)
            transform(blocks.reshape(-1, block), blocks.reshape(-1, block))
            factors = xp.broadcast_to(factor, (1, len(x), order, order))
            backend.multiply_stacks(factors, blocks, combined, 1.0, False)
            xp.multiply(combined.reshape(x.shape), self.signs if adjoint else 1, out=target)

        chunks = backend.row_chunks(*out.shape)
        return by_rows(chunks, partial(backend.on_arrays, multiply), given, out)
