"""Base classes of the fused kernels."""

from abc import abstractmethod
from dataclasses import replace
from typing import Generic, TypeVar

from fastjl.backends.base import Kernel
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import DType
from fastjl.backends.common.forms import ArrayForm, Parts
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.parts import SOURCE_BYTES, Gathering, TileGrid
from fastjl.backends.steps import Step, by_rows

AnyTable = TypeVar("AnyTable", bound=tables.Table)

# Copy at most this fraction of the columns for the sake of reading the rest with vector loads.
_MOST_COPIED_FRACTION = 1 / 16


class FusedKernel(Kernel, Generic[AnyTable]):
    writes_columns = True

    def __init__(self, backend: CudaDevice, table: AnyTable, dtype: DType) -> None:
        self.backend, self.dtype = backend, dtype
        # Copy the table: the original caches this kernel, so sharing it would form a reference
        # cycle.
        self.table = replace(table)


class PartsKernel(FusedKernel[AnyTable]):
    """A kernel whose forward product can read its tiles from several arrays."""

    @abstractmethod
    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool, kinds: int = 0) -> Step:
        """For input in parts, `kinds` is KINDS in common/parts.cuh, and x is the tiles' sources."""

    @abstractmethod
    def _tile_grid(self, given: ArrayForm) -> tuple[TileGrid | None, int]:
        """The kernel's tiles, or None if one spans several rows; and the width of its loads."""

    def _as_read(self, parts: list[ArrayForm], as_copied: ArrayForm) -> ArrayForm:
        """The form that the kernel for aligned parts is planned for."""
        return as_copied

    def plan_parts(self, parts: list[ArrayForm], out: ArrayForm) -> Step:
        dtypes = {part.dtype for part in parts}
        dtype = parts[0].dtype if len(dtypes) == 1 else self.dtype
        rows, n = out.shape[0], sum(part.shape[1] for part in parts)
        as_copied = ArrayForm((rows, n + -n % 16), (0, dtype.itemsize), dtype)
        joined, unaligned = self._as_read(parts, as_copied), as_copied._replace(misalignment=1)
        grid, gathering = self._gathering(parts, joined, dtype)
        unaligned_grid, least = self._gathering(parts, unaligned, dtype)
        if gathering.columns - least.columns > _MOST_COPIED_FRACTION * n:
            joined, grid, gathering = unaligned, unaligned_grid, least

        def plan(_: Parts, target: ArrayForm) -> Step:
            count = target.shape[0]
            if grid:
                step = self.plan(joined.of_rows(slice(0, count)), target, False, gathering.kinds)
            else:
                step = self.plan(ArrayForm.contiguous((count, n), dtype), target, False)
            # Offsets: the work array holds the tiles' sources, the copies, and then the rest.
            copies = grid.tiles * SOURCE_BYTES if grid else 0
            rest = copies + -(-count * gathering.columns * dtype.itemsize // 16) * 16

            def run(addresses: list[int], out: int, work: int, stream: object) -> None:
                gathering(addresses, count, work + copies, work if grid else 0, stream)
                step.run(work, out, work + rest, stream)

            return Step(run, rest + step.work_bytes)

        chunks = self.backend.row_chunks(rows, max(gathering.columns, grid.size if grid else 0))
        return by_rows(chunks, plan, Parts(tuple(parts), dtype), out)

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
