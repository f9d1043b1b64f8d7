"""`fastjl.rotation` as separate passes over the result, where no fused kernel serves."""

from dataclasses import replace

import numpy as np

from fastjl.backends.base import Backend, Kernel
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array, DType
from fastjl.backends.common.rotation_table import Rotation


class StepwiseRotation(Kernel):
    def __init__(self, backend: Backend, table: Rotation, dtype: DType) -> None:
        self.backend, self.table = backend, replace(table)  # the original keeps this kernel
        self.hadamard = backend.kernel(tables.Hadamard(table.window**-0.5), dtype)
        bits = np.unpackbits(table.packed_signs(), bitorder="little").view(np.int8)
        self.signs = backend.upload((1 - 2 * bits).reshape(-1, table.window))

    def forward(self, x: Array, out: Array, adjoint: bool = False) -> None:
        table, steps = self.table, list(enumerate(self.table.starts))
        for rows in self.backend.row_chunks(len(x), table.n):
            points = out[rows]
            points[...] = self.backend.cast(x[rows], out.dtype)
            for done, (step, start) in enumerate(steps[::-1] if adjoint else steps):
                if done and done % 2 == 0 and table.n > table.window:
                    self._mix(points[:, : table.n - table.window], points[:, table.window :])
                window = points[:, start : start + table.window]
                if not adjoint:
                    window *= self.signs[step]
                self.hadamard.forward(window, window)
                if adjoint:
                    window *= self.signs[step]

    def adjoint(self, y: Array, out: Array) -> None:
        self.forward(y, out, True)

    def _mix(self, head: Array, tail: Array) -> None:
        c, s = map(head.dtype.type, self.table.mixing)
        head[...], tail[...] = c * head + s * tail, s * head - c * tail
