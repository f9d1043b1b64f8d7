"""A planned kernel with all of its arguments but the two arrays."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np

from fastjl.backends import tables
from fastjl.backends.cuda.device import CudaDevice
from fastjl.backends.cuda.forms import ArrayForm, ByArrayForms
from fastjl.backends.cuda.kernels import THREADS, Variant, struct, variant
from fastjl.backends.cuda.plan import Outputs, Shares, Strides, Tiling, deal
from fastjl.backends.dtypes import Array, DType

AnyTable = TypeVar("AnyTable", bound=tables.Table)

_NO_PIECES = np.uint64(0)


class Launch:
    """A planned kernel, followed by the one that joins its pieces if there are any."""

    def __init__(
        self,
        backend: CudaDevice,
        chosen: Variant,
        tiling: Tiling,
        outputs: Outputs,
        strides: tuple[Strides, Strides],
        on_device: tuple[object, ...],
        scale: "np.floating[Any]",
        slots_per_element: float = 0,
    ) -> None:
        """`slots_per_element` is 0 for a kernel that keeps no sums."""
        self._kernel = backend.launch.compiled(chosen)
        dealt = tiling if slots_per_element else tiling._replace(steps=1, first_step=0)
        shares = deal(dealt, self._kernel.resident_blocks, slots_per_element)
        self._plan = struct((*tiling, *shares, *outputs.fields(), *strides[0], *strides[1]))
        self._grid, self._arguments = (shares.blocks,), (*on_device, self._plan, scale)
        self._piece_bytes = 0
        if dealt.steps > 1 and shares.granule < tiling.tiles and shares.blocks > 1:
            slots = outputs.per_row << tiling.row_bits
            self._piece_bytes = 2 * shares.blocks * slots * scale.itemsize
            self._allocate = backend.xp.cuda.alloc
            self._join = backend.launch.compiled(variant("join", scale.dtype))
            self._join_grid = _join_grid(shares, slots, self._join.resident_blocks)

    def __call__(self, x: Array, out: Array) -> None:
        if not self._piece_bytes:
            self._kernel.launch(self._grid, (x, out, _NO_PIECES, *self._arguments))
            return
        pieces = self._allocate(self._piece_bytes)
        self._kernel.launch(self._grid, (x, out, pieces, *self._arguments))
        self._join.launch(self._join_grid, (pieces, out, self._plan))


def _join_grid(shares: Shares, slots: int, resident: int) -> tuple[int, int]:
    """A line of blocks for each unit that may have pieces, long enough to fill the device."""
    lines = min(shares.units, shares.blocks)
    return lines, min(-(-slots * shares.team // THREADS), -(-resident // lines))


class PlannedKernel(ABC, Generic[AnyTable]):
    """A fused transform whose launches are planned once for each form of arrays."""

    def __init__(self, backend: CudaDevice, table: AnyTable, dtype: DType) -> None:
        self.backend, self.dtype = backend, dtype
        self.table = replace(table)  # holds the device's tables. The original holds us
        self._launches: ByArrayForms[list[Launch]] = ByArrayForms()

    @abstractmethod
    def _plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> list[Launch]: ...

    def launches(self, given: Array, out: Array, adjoint: bool = False) -> list[Launch]:
        return self._launches.get(self._plan, given, out, adjoint)

    def _run(self, given: Array, out: Array, adjoint: bool) -> None:
        for launch in self.launches(given, out, adjoint):
            launch(given, out)

    def forward(self, x: Array, out: Array) -> None:
        self._run(x, out, False)

    def adjoint(self, y: Array, out: Array) -> None:
        self._run(y, out, True)
