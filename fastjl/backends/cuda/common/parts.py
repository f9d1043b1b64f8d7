"""Lets a kernel read its tiles from several arrays. kernels/cuda/common/parts.cuh explains how."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastjl.backends.common.dtypes import FLOAT32, DType
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.kernels import c_type, kind_of, variant

SOURCE_BYTES = 16  # of a `TileSource`
_FIELDS = 5  # of a `Part`, in 64-bit words
_BATCH = 98  # the parts that fit the 4 KB of a kernel's arguments
_BATCH_TYPE = np.dtype(f"V{8 * _FIELDS * (_BATCH + 1)}")
_STRETCH = 2048  # the columns that a thread block copies
# Launch this many times the resident thread blocks, since their work is uneven. More would only
# repeat the search for a part.
_WAVES = 4


class TileGrid(NamedTuple):
    """How a kernel cuts the columns of its input."""

    first_column: int  # zero or less
    size: int  # a power of two
    tiles: int


class Gathering:
    """Launches gather_parts, which lists the tiles' addresses and copies those that need it."""

    def __init__(
        self,
        backend: CudaDevice,
        parts: Sequence[ArrayForm],
        dtype: DType,
        grid: TileGrid | None = None,
        may_stay: Callable[[ArrayForm, int], bool] = lambda part, first_column: False,
    ) -> None:
        """The copies have `dtype`. With no `grid`, all of the parts are simply concatenated.

        may_stay(part, its first column) says whether that part's whole tiles can be read in place.
        """
        n = sum(part.shape[1] for part in parts)
        origin, size, count = grid or (0, 1, n)
        lead, trail = (
            ArrayForm((0, c), (0, 0), dtype) for c in (-origin, origin + size * count - n)
        )
        listed, first, skipped, block = [], 0, 0, 0
        for part in (lead, *parts, trail):
            listed.append((0, part.strides[0], first, skipped, block | kind_of(part.dtype) << 32))
            end, first_tile = first + part.shape[1], -(-first // size)
            stays = (
                grid and part is not lead and part is not trail and may_stay(part, first + origin)
            )
            staying = max(0, end // size - first_tile) if stays else 0
            work = max(part.shape[1] - staying * size, -(-end // size) - first_tile)
            first, skipped, block = end, skipped + staying, block - (-work // _STRETCH)
        listed += [(0, 0, first, skipped, block)] * (-len(listed) % _BATCH + 1)

        self.columns = first - skipped * size  # in a row of the copies
        self._list = np.array(listed, np.int64).ravel()
        self._addresses = slice(_FIELDS, _FIELDS * (1 + len(parts)), _FIELDS)
        self._sizes = self.columns * dtype.itemsize, size.bit_length() - 1
        first_blocks = [entry[-1] % 2**32 for entry in listed[::_BATCH]]
        self._batches = [
            (slice(_FIELDS * _BATCH * i, _FIELDS * (_BATCH * (i + 1) + 1)), int(blocks))
            for i, blocks in enumerate(np.diff(first_blocks))
            if blocks
        ]
        self.kinds = sum({1 << kind_of(part.dtype) for part in (lead, *parts)})  # see parts.cuh
        types: dict[str, int | str] = {"Copied": c_type(dtype), "COPIED_KIND": kind_of(dtype)}
        types["KINDS"] = self.kinds
        chosen = variant("gather_parts", FLOAT32, 0, BATCH=_BATCH, STRETCH=_STRETCH, **types)
        self._kernel = backend.launch.compiled(chosen)

    def __call__(
        self, addresses: list[int], rows: int, copies: int, sources: int, stream: object
    ) -> None:
        listed = self._list.copy()
        listed[self._addresses] = addresses
        for batch, blocks in self._batches:
            arguments = copies, sources, rows, *self._sizes, listed[batch].view(_BATCH_TYPE)
            row_groups = min(rows, -(-_WAVES * self._kernel.resident_blocks // blocks))
            self._kernel.launch((blocks, row_groups), arguments, stream)
