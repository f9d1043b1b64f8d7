"""What a plan depends on in an array, and a cache by that."""

from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple, TypeVar

from fastjl.backends.cuda.plan import power_from
from fastjl.backends.dtypes import Array, DType

T = TypeVar("T")

SECTOR_BYTES = 32  # the least that a load moves
CACHE_LINE_BYTES = 128
_MOST_CACHED_CALLS = 64


class ArrayForm(NamedTuple):
    """All that a plan needs to know about an array."""

    shape: tuple[int, int]
    strides: tuple[int, int]
    dtype: DType
    misalignment: int  # its address modulo 16

    def takes_packets(self, width: int, first_column: int = 0) -> bool:
        """Whether each `width` columns, counted from the operator's first, are one aligned load."""
        (rows, columns), size = self.shape, width * self.dtype.itemsize
        whole = self.strides[1] == self.dtype.itemsize and not (columns | first_column) % width
        return (
            whole and self.misalignment % size == 0 and (rows == 1 or self.strides[0] % size == 0)
        )

    def rows_within(self, span: int) -> int:
        """Where points are columns, how many lie in `span` bytes, as a power of two. Else 1."""
        row_stride, column_stride = map(abs, self.strides)
        if not 0 < row_stride < column_stride:
            return 1
        return power_from(min(self.shape[0], max(1, span // row_stride)))


class ByArrayForms(Generic[T]):
    """Remembers what was planned for the latest forms of arrays."""

    def __init__(self) -> None:
        self._planned: dict[Hashable, T] = {}

    def get(self, plan: Callable[..., T], x: Array, out: Array, *more: Hashable) -> T:
        forms = [(a.shape, a.strides, a.dtype, a.data.ptr % 16) for a in (x, out)]
        key = *forms, *more
        planned = self._planned.get(key)
        if planned is None:
            if len(self._planned) >= _MOST_CACHED_CALLS:
                self._planned.clear()
            planned = self._planned[key] = plan(*map(ArrayForm._make, forms), *more)
        return planned
