"""An array's form: its shape, strides, type and alignment. Checks and plans depend on no more."""

import math
from itertools import pairwise
from operator import attrgetter
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from fastjl import extension
from fastjl.array_kinds import is_sparse
from fastjl.backends.common.bits import power_from
from fastjl.backends.common.dtypes import Array, DType, SparseArray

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

    @classmethod
    def contiguous_along(cls, axis: int, shape: tuple[int, ...], dtype: DType) -> "ArrayForm":
        """The same, but with that axis innermost."""
        last = cls.contiguous((*shape[:axis], *shape[axis + 1 :], shape[axis]), dtype).strides
        return cls(shape, (*last[:axis], last[-1], *last[axis:-1]), dtype)

    @property
    def extent(self) -> range:
        """The bytes that it spans, counted from its address."""
        reaches = [stride * (length - 1) for stride, length in self.long_axes()]
        first = sum(reach for reach in reaches if reach < 0)
        return range(first, sum(reaches) - first + self.dtype.itemsize)

    @property
    def points_are_columns(self) -> bool:
        return (
            len(self.shape) == 2
            and self.shape[0] > 1
            and 0 < abs(self.strides[0]) < abs(self.strides[1])
        )

    @property
    def is_contiguous(self) -> bool:
        return self.merged_stride(slice(None)) == self.dtype.itemsize

    @property
    def has_contiguous_rows(self) -> bool:
        return self.merged_stride(slice(1, None)) == self.dtype.itemsize

    def overlapping(self, other: "ArrayForm") -> range:
        """The values of the other's address minus its own for which their extents overlap."""
        first, second = self.extent, other.extent
        return range(first.start - second.stop + 1, first.stop - second.start)

    def shifted(self, count: int) -> "ArrayForm":
        """By that many bytes."""
        return self._replace(misalignment=(self.misalignment + count) % 16)

    def of_rows(self, rows: slice) -> "ArrayForm":
        shape = rows.stop - rows.start, *self.shape[1:]
        return self._replace(shape=shape).shifted(rows.start * self.strides[0])

    def of_columns(self, columns: slice) -> "ArrayForm":
        shape = self.shape[0], columns.stop - columns.start
        return self._replace(shape=shape).shifted(columns.start * self.strides[1])

    def advanced(self, address: int, rows: slice) -> int:
        """Where those rows are."""
        return address + rows.start * self.strides[0]

    def components(self) -> list[tuple["ArrayForm", int]]:
        """The real and the imaginary parts of a complex array, each with its offset."""
        real = self._replace(dtype=np.empty(0, self.dtype).real.dtype)
        return [(real.shifted(offset), offset) for offset in (0, real.dtype.itemsize)]

    def transposed(self) -> "ArrayForm":
        return self._replace(shape=self.shape[::-1], strides=self.strides[::-1])

    def with_axis_last(self, axis: int) -> "ArrayForm":
        shape, strides = ((*s[:axis], *s[axis + 1 :], s[axis]) for s in (self.shape, self.strides))
        return self._replace(shape=shape, strides=strides)

    def long_axes(self, axes: slice = slice(None)) -> list[tuple[int, int]]:
        """The stride and length of each of those axes that has several entries."""
        pairs = zip(self.strides[axes], self.shape[axes], strict=True)
        return [(stride, length) for stride, length in pairs if length > 1]

    def merged_stride(self, axes: slice) -> int | None:
        """The stride of those axes if they can be merged into one without a copy, or else None."""
        long = self.long_axes(axes)
        merge = all(outer == stride * length for (outer, _), (stride, length) in pairwise(long))
        return None if not merge else long[-1][0] if long else self.dtype.itemsize

    def as_points(self) -> "ArrayForm | None":
        """The form of a matrix view whose rows are the vectors along the last axis, if any."""
        shape, strides, row_stride = self.shape, self.strides, self.merged_stride(slice(-1))
        if row_stride is None:
            return None
        rows = math.prod(shape[:-1])
        strides = row_stride if rows > 1 else shape[-1] * strides[-1], strides[-1]
        return self._replace(shape=(rows, shape[-1]), strides=strides)

    def as_part(self) -> "ArrayForm | None":
        """The form of the view that flattens all but the first axis, if its rows are contiguous."""
        if not self.has_contiguous_rows:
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


class SparseForm(NamedTuple):
    """That of CSR rows. A step gets the matrix itself in place of an address."""

    shape: tuple[int, ...]
    dtype: DType

    def of_rows(self, rows: slice) -> "SparseForm":
        return self._replace(shape=(rows.stop - rows.start, self.shape[1]))

    def advanced(self, matrix: SparseArray, rows: slice) -> SparseArray:
        """On the same memory. Slicing would copy the entries, and test each one's column."""
        starts = matrix.indptr[rows.start : rows.stop + 1]
        entries = slice(int(starts[0]), int(starts[-1]))
        contents = matrix.data[entries], matrix.indices[entries], starts - starts[0]
        return type(matrix)(contents, shape=self.of_rows(rows).shape)


class Parts(NamedTuple):
    """Points that come in several arrays, each with the points along its first axis."""

    forms: tuple[ArrayForm | SparseForm, ...]
    dtype: DType  # that holds them all
    # They are flattened and joined, or are the two factors of `apply_outer`. The left one of those
    # may have been through its own map already.
    role: Literal["joined", "factors", "embedded left"] = "joined"

    @property
    def widths(self) -> list[int]:
        return [math.prod(form.shape[1:]) for form in self.forms]

    def flattened(self) -> list[ArrayForm] | None:
        """As matrices, if all are dense and have contiguous rows."""
        flat = [part for f in self.forms if isinstance(f, ArrayForm) and (part := f.as_part())]
        return flat if len(flat) == len(self.forms) else None

    def of_rows(self, rows: slice) -> "Parts":
        return self._replace(forms=tuple(form.of_rows(rows) for form in self.forms))

    def advanced(self, parts: list[Any], rows: slice) -> list[Any]:
        return [form.advanced(x, rows) for form, x in zip(self.forms, parts, strict=True)]


Form: TypeAlias = ArrayForm | SparseForm | Parts

host_address = extension.module.address_of if extension.module else attrgetter("ctypes.data")


def address_of(x: Array) -> Any:
    """A sparse matrix stands for itself."""
    return host_address(x) if isinstance(x, np.ndarray) else x if is_sparse(x) else x.data.ptr


def form_of(x: Array) -> Any:
    if is_sparse(x):
        return SparseForm(x.shape, x.dtype)
    return ArrayForm(x.shape, x.strides, x.dtype, address_of(x) % 16)
