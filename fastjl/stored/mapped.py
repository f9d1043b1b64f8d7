"""Arrays that lie in a file just as they would in memory."""

import math
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.common.dtypes import DType
from fastjl.stored import blocks
from fastjl.stored.blocks import Index, Shape, StoredArray


def mapped(
    file: IO[bytes], start: int, shape: Shape, dtype: DType, in_fortran: bool = False
) -> StoredArray:
    """Only a block's stretch of the file is mapped, so a limit on address space is no obstacle."""
    if in_fortran:
        return mapped(file, start, shape[::-1], dtype).transposed()
    strides = [math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape))]

    def read(index: Index) -> NDArray[Any]:
        lengths = [part.stop - part.start for part in index]
        if not (size := math.prod(lengths) * dtype.itemsize):
            return np.empty(lengths, dtype)
        first = sum(part.start * stride for part, stride in zip(index, strides, strict=True))
        span = sum((n - 1) * stride for n, stride in zip(lengths, strides, strict=True))
        if (span := span + dtype.itemsize) <= max(size, 4 * blocks.BLOCK_BYTES):
            window = np.memmap(file, np.uint8, "r", start + first, span)
            return np.ndarray(lengths, dtype, window, strides=strides)
        axis = next(axis for axis, length in enumerate(lengths) if length > 1)
        block, offset = np.empty(lengths, dtype), index[axis].start
        for some in blocks.slices(lengths[axis], max(1, blocks.BLOCK_BYTES // strides[axis])):
            part = slice(offset + some.start, offset + some.stop)
            block[(*[slice(None)] * axis, some)] = read((*index[:axis], part, *index[axis + 1 :]))
        return block

    return StoredArray(shape, dtype, read)
