"""`fastjl.rotation` as separate passes over the result, where no fused kernel serves."""

from dataclasses import replace
from functools import partial

import numpy as np

from fastjl.backends.base import Backend, Kernel, kernel_for
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array, DType
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.common.rotation_table import Rotation
from fastjl.backends.steps import Step, by_rows


@kernel_for("any", Rotation)
class StepwiseRotation(Kernel):
    def __init__(self, backend: Backend, table: Rotation, dtype: DType) -> None:
        self.backend, self.table = backend, replace(table)  # the original keeps this kernel
        self.hadamard = backend.kernel(tables.Hadamard(table.window, table.window**-0.5), dtype)
        bits = np.unpackbits(table.packed_signs(), bitorder="little").view(np.int8)
        self.signs = backend.upload((1 - 2 * bits).reshape(-1, table.window))

    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        backend, table, steps = self.backend, self.table, list(enumerate(self.table.starts))
        transform = backend.for_arrays(partial(self.hadamard.plan, adjoint=False))

        def rotate(x: Array, points: Array) -> None:
            points[...] = backend.cast(x, out.dtype)
            for done, (step, start) in enumerate(steps[::-1] if adjoint else steps):
                if done and done % 2 == 0 and table.n > table.window:
                    self._mix(points[:, : table.n - table.window], points[:, table.window :])
                window = points[:, start : start + table.window]
                if not adjoint:
                    window *= self.signs[step]
                transform(window, window)
                if adjoint:
                    window *= self.signs[step]

        return by_rows(
            backend.row_chunks(*out.shape), partial(backend.on_arrays, rotate), given, out
        )

    def _mix(self, head: Array, tail: Array) -> None:
        c, s = map(head.dtype.type, self.table.mixing)
        head[...], tail[...] = c * head + s * tail, s * head - c * tail
