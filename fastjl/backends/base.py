"""The seam between operators and hardware."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from fastjl.backends import tables
from fastjl.backends.dtypes import Array, DType, is_bfloat16


class Kernel(Protocol):
    """A real matrix, ready to multiply rows in one precision."""

    def forward(self, x: Array, out: Array) -> None: ...

    def adjoint(self, y: Array, out: Array) -> None: ...


class Backend(ABC):
    """A handful of primitives on two-dimensional arrays that hold one point per row.

    Input may have any accepted type and any strides. `out` sets the precision, does not overlap
    the input, and may be strided. Both are real unless a primitive says otherwise.
    """

    xp: Any  # numpy or cupy
    chunk_elements: int  # what an intermediate array should stay under

    @abstractmethod
    def run(self, function: Any, *arguments: Any) -> Any:
        """Calls `function` in the context that the primitives need, such as their device."""

    @abstractmethod
    def upload(self, values: Any) -> Array:
        """A host array as this back end's, ready for any stream."""

    @abstractmethod
    def fwht(self, x: Array, out: Array, scale: float) -> None:
        """scale * H x. `out` may be `x`, and if native, both may be single contiguous vectors."""

    @abstractmethod
    def dct(self, table: tables.Transform, x: Array, out: Array, inverse: bool) -> None: ...

    @abstractmethod
    def fft(self, name: str, x: Array, size: int, norm: str = "backward") -> Array:
        """fft, ifft, rfft or irfft of each row of `x`, which has the working precision."""

    @abstractmethod
    def _sampling_kernel(self, table: tables.Sampling, dtype: DType) -> Kernel: ...

    @abstractmethod
    def _dense_kernel(self, table: tables.Dense, columns: range, dtype: DType) -> Kernel: ...

    @abstractmethod
    def _sparse_kernel(self, table: tables.Sparse, columns: range, dtype: DType) -> Kernel: ...

    def sampling(self, table: tables.Sampling, dtype: DType) -> Kernel:
        return table.derived((self, dtype), self._sampling_kernel, dtype)

    def multiply(self, table: tables.Columns, x: Array, out: Array, adjoint: bool) -> None:
        build: Any = self._sparse_kernel if isinstance(table, tables.Sparse) else self._dense_kernel
        step, stored = self._tiling(table)
        partial = None
        for first in range(0, len(table.columns), step):
            held = slice(first, first + step)
            tile = table.columns[held], out.dtype
            kernel = table.derived((self, *tile), build, *tile) if stored else build(table, *tile)
            if adjoint:
                kernel.adjoint(x, out[:, held])
            elif first == 0:
                kernel.forward(x[:, held], out)
            else:
                partial = self.xp.empty(out.shape, out.dtype) if partial is None else partial
                kernel.forward(x[:, held], partial)
                out += partial

    def _tiling(self, table: tables.Columns) -> tuple[int, bool]:
        """The columns per tile, and whether tiles are kept."""
        return table.tile_columns, table.stored

    def constant(self, table: tables.Constant, dtype: DType) -> Array:
        return table.derived((self, dtype), lambda _: self.upload(table.values().astype(dtype)))

    def cast(self, x: Array, dtype: DType) -> Array:
        """`x` in that type, copied only if it has another."""
        if is_bfloat16(x.dtype):
            x = (x.view(np.uint16).astype(np.uint32) << np.uint32(16)).view(np.float32)
        return x.astype(dtype, copy=False)

    def row_chunks(self, rows: int, elements_per_row: int) -> Iterator[slice]:
        step = max(1, self.chunk_elements // elements_per_row)
        return (slice(first, min(rows, first + step)) for first in range(0, rows, step))
