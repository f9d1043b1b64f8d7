"""An array's form: its shape, strides, type and alignment. Checks and plans depend on no more."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fastjl.backends.common.bits import power_from
from fastjl.backends.common.dtypes import Array, DType

SECTOR_BYTES = 32  # the least that a load on a GPU moves
CACHE_LINE_BYTES = 128  # on a GPU


class ArrayForm(NamedTuple):
    shape: tuple[int, ...]
    strides: tuple[int, ...]  # in bytes
    dtype: DType
    misalignment: int = 0  # its address modulo 16

    @classmethod
    def contiguous(cls, shape: tuple[int, ...], dtype: DType) -> "ArrayForm":
        """The form of a new C-ordered array."""
        sizes = (math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        return cls(shape, tuple(size * dtype.itemsize for size in sizes), dtype)

    @property
    def extent(self) -> range:
        """The bytes that it spans, counted from its address."""
        reaches = [stride * (length - 1) for stride, length in self.long_axes()]
        first = sum(reach for reach in reaches if reach < 0)
        return range(first, sum(reaches) - first + self.dtype.itemsize)

    @property
    def points_are_columns(self) -> bool:
        return self.shape[0] > 1 and 0 < abs(self.strides[0]) < abs(self.strides[1])

    def with_rows(self, count: int) -> "ArrayForm":
        return self._replace(shape=(count, *self.shape[1:]))

    def long_axes(self, axes: slice = slice(None)) -> list[tuple[int, int]]:
        """The stride and length of each of those axes that has several entries."""
        pairs = zip(self.strides[axes], self.shape[axes], strict=True)
        return [(stride, length) for stride, length in pairs if length > 1]

    def merged_stride(self, axes: slice) -> int | None:
        """The stride of those axes if they can be merged into one without a copy, or else None."""
        long = self.long_axes(axes)
        merge = all(outer == stride * length for (outer, _), (stride, length) in pairwise(long))
        return None if not merge else long[-1][0] if long else self.dtype.itemsize

    def as_points(self, axis: int) -> "ArrayForm | None":
        """The form of a matrix view whose rows are the vectors along `axis`, if there is one."""
        shape, strides = ((*s[:axis], *s[axis + 1 :], s[axis]) for s in (self.shape, self.strides))
        row_stride = ArrayForm(shape, strides, self.dtype).merged_stride(slice(-1))
        if row_stride is None:
            return None
        rows = math.prod(shape[:-1])
        strides = row_stride if rows > 1 else shape[-1] * strides[-1], strides[-1]
        return self._replace(shape=(rows, shape[-1]), strides=strides)

    def as_part(self) -> "ArrayForm | None":
        """The form of the view that flattens all but the first axis, if its rows are contiguous."""
        if self.merged_stride(slice(1, None)) != self.dtype.itemsize:
            return None
        shape = self.shape[0], math.prod(self.shape[1:])
        return ArrayForm(shape, (self.strides[0], self.dtype.itemsize), *self[2:])

    def takes_vector_loads(self, width: int, first_column: int = 0) -> bool:
        """Whether rows can be read in aligned vector loads of `width` numbers.

        The array starts at the operator's `first_column`, and loads start at multiples of `width`
        there.
        """
        (rows, columns), size = self.shape, width * self.dtype.itemsize
        whole = self.strides[1] == self.dtype.itemsize and not (columns | first_column) % width
        return (
            whole and self.misalignment % size == 0 and (rows == 1 or self.strides[0] % size == 0)
        )

    def rows_within(self, span: int) -> int:
        """How many interleaved points lie within `span` bytes, up to a power of two. Else 1."""
        if not self.points_are_columns:
            return 1
        return power_from(min(self.shape[0], max(1, span // abs(self.strides[0]))))


def address_of(x: Array) -> int:
    return x.ctypes.data if isinstance(x, np.ndarray) else x.data.ptr


def form_of(x: Array) -> ArrayForm:
    return ArrayForm(x.shape, x.strides, x.dtype, address_of(x) % 16)


def is_same_view(a: Array, b: Array) -> bool:
    is_alike = a.shape == b.shape and a.dtype == b.dtype and address_of(a) == address_of(b)
    return is_alike and form_of(a).long_axes() == form_of(b).long_axes()


def overlapping_distances(a: ArrayForm, b: ArrayForm) -> range:
    """The values of b's address minus a's for which their extents overlap."""
    first, second = a.extent, b.extent
    return range(first.start - second.stop + 1, first.stop - second.start)


def may_overlap(a: Array, b: Array) -> bool:
    if isinstance(a, np.ndarray):
        return np.may_share_memory(a, b)
    # CuPy's own may_share_memory is False for two separate views of one tensor.
    if a.flags.c_contiguous and b.flags.c_contiguous:
        return -b.nbytes < b.data.ptr - a.data.ptr < a.nbytes
    return b.data.ptr - a.data.ptr in overlapping_distances(form_of(a), form_of(b))


def flattened(part: Array) -> Array:
    """A dense matrix with the first axis as its rows. It is a view if `has_flat_rows`."""
    return part.reshape(part.shape[0], -1) if hasattr(part, "strides") else part.toarray()


def has_flat_rows(part: Array) -> bool:
    """Whether each point lies in one stretch of memory, in order."""
    if not hasattr(part, "strides"):
        return False
    return bool(part.flags.c_contiguous or part[0:1].flags.c_contiguous)
