"""Points that come in several arrays, such as a model's gradients by layer."""

from dataclasses import dataclass, replace

from fastjl.backends import is_sparse
from fastjl.backends.base import Backend
from fastjl.backends.dtypes import Array, DType


@dataclass(frozen=True)
class Parts:
    """Stands for the matrix whose `columns[i]` are `arrays[i]`, flattened behind its first axis.

    Each array has at least one column. Some may be sparse.
    """

    arrays: list[Array]
    columns: list[range]
    dtype: DType  # that of the joined matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.arrays[0].shape[0], self.columns[-1].stop

    def __getitem__(self, rows: slice) -> "Parts":
        if rows.stop - rows.start == self.shape[0]:
            return self
        return replace(self, arrays=[array[rows] for array in self.arrays])

    def gather(self, backend: Backend, out: Array) -> None:
        for array, columns in zip(self.arrays, self.columns, strict=True):
            out[:, columns.start : columns.stop] = backend.cast(flattened(array), out.dtype)


def flattened(array: Array) -> Array:
    """A dense matrix. It is a view if `has_flat_rows`."""
    return array.toarray() if is_sparse(array) else array.reshape(array.shape[0], -1)


def has_flat_rows(array: Array) -> bool:
    """Whether each point lies in one stretch of memory, in order."""
    if not hasattr(array, "strides"):
        return False
    return bool(array.flags.c_contiguous or array[0:1].flags.c_contiguous)
