"""Points that come in several arrays, such as a model's gradients by layer."""

from dataclasses import dataclass, replace

from fastjl.backends.common.dtypes import Array, DType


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
