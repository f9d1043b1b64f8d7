"""Base classes of the fused kernels, which plan launches for array forms and run on addresses."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Generic, TypeVar

from fastjl.backends.base import Kernel, Prepared
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array, DType
from fastjl.backends.common.forms import ArrayForm, flattened, form_of, has_flat_rows
from fastjl.backends.common.plans import planned
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.launch import in_row_chunks
from fastjl.backends.cuda.common.parts import SOURCE_BYTES, Gathering, TileGrid

AnyTable = TypeVar("AnyTable", bound=tables.Table)

# Copy at most this fraction of the columns for the sake of reading the rest with vector loads.
_MOST_COPIED_FRACTION = 1 / 16


class PlannedKernel(Kernel, Generic[AnyTable]):
    def __init__(self, backend: CudaDevice, table: AnyTable, dtype: DType) -> None:
        self.backend, self.dtype = backend, dtype
        # Copy the table: the original caches this kernel, so sharing it would form a reference
        # cycle.
        self.table = replace(table)

    @abstractmethod
    def _plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Prepared | None: ...

    def prepare(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Prepared | None:
        return planned(self._plan, given, out, adjoint)

    def forward(self, x: Array, out: Array, adjoint: bool = False) -> None:
        if prepared := self.prepare(form_of(x), form_of(out), adjoint):
            self.backend.execute(prepared, x.data.ptr, out)
        else:
            (self._unplanned().adjoint if adjoint else self._unplanned().forward)(x, out)

    def adjoint(self, y: Array, out: Array) -> None:
        self.forward(y, out, True)

    def _unplanned(self) -> Kernel:
        """The kernel to fall back on for forms that `_plan` returns None for."""
        raise NotImplementedError


class PartsKernel(PlannedKernel[AnyTable]):
    """A kernel whose forward product can read its tiles from several arrays."""

    @abstractmethod
    def _plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool, kinds: int = 0) -> Prepared:
        """For input in parts, `kinds` is KINDS in common/parts.cuh, and x is the tiles' sources."""

    @abstractmethod
    def _tile_grid(self, given: ArrayForm) -> tuple[TileGrid | None, int]:
        """The kernel's tiles, or None if one spans several rows; and the width of its loads."""

    def _as_read(self, parts: list[ArrayForm], as_copied: ArrayForm) -> ArrayForm:
        """The form that the kernel for aligned parts is planned for."""
        return as_copied

    def reads_part(self, part: Array) -> bool:
        return True

    def prepare_parts(self, parts: tuple[ArrayForm, ...], out: ArrayForm) -> Prepared | None:
        return planned(self._plan_parts, parts, out)

    def forward_parts(self, parts: list[tuple[int, Array]], out: Array) -> None:
        arrays, xp = [array for _, array in parts], self.backend.xp
        if copied := sum(math.prod(a.shape[1:]) for a in arrays if not has_flat_rows(a)):
            for rows in self.backend.row_chunks(len(out), copied):
                some = (array[rows] for array in arrays)
                flat = (a if has_flat_rows(a) else xp.ascontiguousarray(flattened(a)) for a in some)
                self.forward_parts([(0, array) for array in flat], out[rows])
            return
        prepared = self.prepare_parts(tuple(map(form_of, arrays)), form_of(out))
        assert prepared
        self.backend.execute(prepared, [array.data.ptr for array in arrays], out)

    def _plan_parts(self, given: tuple[ArrayForm, ...], out: ArrayForm) -> Prepared | None:
        parts = [part for form in given if (part := form.as_part())]
        if len(parts) < len(given):
            return None
        dtypes = {part.dtype for part in parts}
        dtype = parts[0].dtype if len(dtypes) == 1 else self.dtype
        rows, n = out.shape[0], sum(part.shape[1] for part in parts)
        as_copied = ArrayForm((rows, n + -n % 16), (0, dtype.itemsize), dtype)
        joined, unaligned = self._as_read(parts, as_copied), as_copied._replace(misalignment=1)
        grid, gathering = self._gathering(parts, joined, dtype)
        unaligned_grid, least = self._gathering(parts, unaligned, dtype)
        if gathering.columns - least.columns > _MOST_COPIED_FRACTION * n:
            joined, grid, gathering = unaligned, unaligned_grid, least

        def plan(count: int) -> Prepared:
            target = out.with_rows(count)
            if grid:
                step = self._plan(joined.with_rows(count), target, False, gathering.kinds)
            else:
                step = self._plan(ArrayForm.contiguous((count, n), dtype), target, False)
            # Offsets: the work array holds the tiles' sources, the copies, and then the rest.
            copies = grid.tiles * SOURCE_BYTES if grid else 0
            rest = copies + -(-count * gathering.columns * dtype.itemsize // 16) * 16

            def run(addresses: list[int], out: int, work: int, stream: object) -> None:
                gathering(addresses, count, work + copies, work if grid else 0, stream)
                step.run(work, out, work + rest, stream)

            return Prepared(run, rest + step.work_bytes)

        def advanced(addresses: list[int], first: int) -> list[int]:
            return [a + first * part.strides[0] for a, part in zip(addresses, parts, strict=True)]

        work_per_row = max(gathering.columns, grid.size if grid else 0)
        return in_row_chunks(self.backend, plan, advanced, out, work_per_row)

    def _gathering(
        self, parts: list[ArrayForm], joined: ArrayForm, copied: DType
    ) -> tuple[TileGrid | None, Gathering]:
        """Plans the copies for the kernel that would read `joined`. Misaligned parts are copied."""
        grid, width = self._tile_grid(joined)
        # A call's key records only whether all of its parts are aligned.
        is_aligned = not any(part.misalignment for part in parts)

        def may_stay(part: ArrayForm, first: int) -> bool:
            rows_align = joined.shape[0] == 1 or part.strides[0] % 16 == 0
            return width == 1 or (is_aligned and rows_align and first % width == 0)

        return grid, Gathering(self.backend, parts, copied, grid, may_stay)
