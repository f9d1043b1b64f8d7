"""Some rows of a stored matrix, copied to a temporary file to be read in any order."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fastjl.backends.common.dtypes import SparseArray
from fastjl.files import Scratch
from fastjl.stored import blocks
from fastjl.stored.blocks import StoredArray, StoredRows


class CopiedRows:
    """Takes X[rows, columns], for an array of those rows and a slice."""

    def __init__(self, matrix: StoredArray, rows: NDArray[np.int64], file: Scratch) -> None:
        """`rows` are sorted."""
        self.shape, self.dtype, self._rows, self._file = matrix.shape, matrix.dtype, rows, file
        block = matrix.block_shape(None, blocks.BLOCK_BYTES // 4)
        for some, columns in blocks.indices(matrix.shape, block):
            if wanted := range(*np.searchsorted(rows, [some.start, some.stop])):
                values = matrix.read((some, columns))
                if np.ma.is_masked(values):
                    raise TypeError("got a masked array; expected a plain one, such as X.filled(0)")
                values = values.get() if hasattr(values, "get") else values  # from a GPU
                for slot in wanted:
                    row = np.ascontiguousarray(values[rows[slot] - some.start], self.dtype)
                    file.write_at(self._offset(slot, columns.start), row)

    def _offset(self, slot: int, column: int) -> int:
        return (slot * self.shape[1] + column) * self.dtype.itemsize

    def __getitem__(self, index: tuple[NDArray[np.int64], slice]) -> NDArray[Any]:
        slots, columns = np.searchsorted(self._rows, index[0]), range(self.shape[1])[index[1]]
        size = len(columns) * self.dtype.itemsize
        found = (self._file.read_at(self._offset(slot, columns.start), size) for slot in slots)
        return np.frombuffer(b"".join(found), self.dtype).reshape(len(slots), len(columns))


def sparse_rows(matrix: StoredRows, rows: NDArray[np.int64]) -> SparseArray:
    """In memory, with zeros in place of the other rows."""
    is_kept, kept, first = np.isin(np.arange(matrix.shape[0]), rows), [], 0
    for batch in matrix.batches(matrix.shape[0]):
        kept.append(scipy.sparse.csr_array(batch.multiply(is_kept[first:][: batch.shape[0], None])))
        kept[-1].eliminate_zeros()
        first += batch.shape[0]
    return scipy.sparse.vstack(kept, "csr") if kept else scipy.sparse.csr_array(matrix.shape)
