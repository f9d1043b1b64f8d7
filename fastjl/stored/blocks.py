"""The two kinds of stored array, and the blocks that they are read in."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.common.dtypes import Array, DType

BLOCK_BYTES = 2**26
UNCOUNTED = -1  # the rows of a file that does not say how many it has
_INTERLEAVED_ROWS = 1024  # in Fortran order, fewer would read each page of the file many times

Shape: TypeAlias = tuple[int, ...]
Index: TypeAlias = tuple[slice, ...]  # with a start and a stop for every axis


@dataclass(frozen=True)
class StoredArray:
    """A dense array, of which `read` gives any block."""

    shape: Shape
    dtype: DType
    read: Callable[[Index], NDArray[Any]]
    chunks: Shape | None = None  # what is best read in one go. None for plain C order
    transposed_by: str | None = None  # a program that stores the reverse of the points' axes
    lazy: Any = None  # the Dask array that it stands for

    def whole(self) -> NDArray[Any]:
        return self.read(tuple(slice(0, length) for length in self.shape))

    def converted(self, dtype: DType, convert: Callable[[Any, Index], Any]) -> "StoredArray":
        """With convert(block, index) in place of each block."""
        read = self.read
        return replace(self, dtype=dtype, read=lambda index: convert(read(index), index))

    def as_written(self) -> "StoredArray":
        """With the points along its first axis."""
        return self.transposed() if self.transposed_by else self

    def transposed(self) -> "StoredArray":
        shape, read = self.shape[::-1], self.read
        chunks = self.chunks[::-1] if self.chunks else _fortran_chunks(shape)
        return StoredArray(shape, self.dtype, lambda index: read(index[::-1]).T, chunks)

    def as_rows(self) -> "StoredRows":
        rest = [slice(0, length) for length in self.shape[1:]]
        fitting = max(1, BLOCK_BYTES // max(1, math.prod(self.shape[1:]) * self.dtype.itemsize))

        def batches(most_rows: int) -> Iterator[Array]:
            for some in slices(self.shape[0], min(most_rows, fitting)):
                yield self.read((some, *rest))

        return StoredRows(self.shape, self.dtype, batches)

    def flattened(self) -> "StoredArray":
        """A matrix with the first axis as its rows."""
        (count, second, *rest), inner = self.shape, max(1, math.prod(self.shape[2:]))
        rows, columns = (self.chunks or (1, 1))[:2]

        def read(index: Index) -> NDArray[Any]:
            some = slice(index[1].start // inner, index[1].stop // inner)
            block = self.read((index[0], some, *(slice(0, length) for length in rest)))
            return block.reshape(len(block), -1)

        shape = count, second * math.prod(rest)
        return StoredArray(shape, self.dtype, read, (rows, columns * inner))

    def block_shape(self, whole_axis: int | None, most_bytes: int = 0) -> list[int]:
        """Whole chunks where they fit, grown from the last axis, as arrays are stored."""
        lengths = [max(1, length) for length in self.shape]
        room = (most_bytes or BLOCK_BYTES) // self.dtype.itemsize
        block = list(map(min, self.chunks or [1] * len(lengths), lengths))
        if whole_axis is not None:
            block[whole_axis] = lengths[whole_axis]
            block = shrunk(block, whole_axis, room)  # a chunk may then be read several times
        for axis in reversed(range(len(lengths))):
            block[axis] = min(lengths[axis], block[axis] * max(1, room // math.prod(block)))
        return block


@dataclass(frozen=True)
class StoredRows:
    """An array that can only be read from its first row to its last."""

    shape: Shape  # whose first length may be UNCOUNTED
    dtype: DType
    # Takes the most items of the first axis to give at a time, as a NumPy or a CSR array.
    batches: Callable[[int], Iterator[Array]]
    transposed: "Callable[[], StoredRows] | None" = None

    def as_rows(self) -> "StoredRows":
        return self


Stored: TypeAlias = StoredArray | StoredRows


def shown(shape: Shape) -> str:
    return str(shape).replace(str(UNCOUNTED), "rows")


def _fortran_chunks(shape: Shape) -> Shape:
    return (_INTERLEAVED_ROWS, *[1] * (len(shape) - 1))[: len(shape)]


def shrunk(block: Sequence[int], kept_axis: int, most_entries: int) -> list[int]:
    """With fewer entries along its other axes, the first of them first, until it fits."""
    smaller = list(block)
    for axis in (axis for axis in range(len(block)) if axis != kept_axis):
        fitting = most_entries * smaller[axis] // math.prod(smaller)
        smaller[axis] = max(1, min(smaller[axis], fitting))
    return smaller


def slices(length: int, step: int) -> list[slice]:
    return [slice(first, min(length, first + step)) for first in range(0, length, step)]


def indices(shape: Sequence[int], block: Sequence[int]) -> Iterator[Index]:
    return itertools.product(*map(slices, shape, block))


def first_place(marked: NDArray[np.bool_], index: Index) -> Shape:
    """Where in the whole array the first marked entry of that block is."""
    within = np.unravel_index(np.argmax(marked), marked.shape)
    return tuple(int(at + part.start) for at, part in zip(within, index, strict=True))
