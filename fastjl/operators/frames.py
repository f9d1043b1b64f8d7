"""Reads pandas's frames, series and arrays, whose columns may be nullable or differ in type."""

import importlib
import math
import warnings
from numbers import Number
from typing import Any

import numpy as np
import scipy.sparse

from fastjl.backends.common.dtypes import Array, SparseArray

_MOST_QUIETLY_BUILT_ENTRIES = 2**22


def numbers_of(x: Any) -> Array:
    """A NumPy array, or a sparse matrix if most of a frame's columns are sparse."""
    frame = importlib.import_module("pandas").DataFrame(x)
    dtypes = list(frame.dtypes)
    if x.ndim == 2 and 2 * sum(map(_omits_zeros, dtypes)) > len(dtypes):
        return _as_sparse(frame)
    nullable = np.flatnonzero([hasattr(dtype, "numpy_dtype") for dtype in dtypes])
    _refuse_missing(frame.iloc[:, nullable])
    plain = [getattr(dtype, "numpy_dtype", dtype) for dtype in dtypes]
    is_number = [isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in plain]
    if plain and all(is_number):
        return x.to_numpy(np.result_type(*set(plain)))
    values = np.asarray(x)  # categories of numbers, for example
    if plain and values.dtype.kind not in "biufc":
        place = is_number.index(False)
        raise TypeError(
            f"column {frame.columns[place]!r} has dtype {dtypes[place]}; expected numbers. "
            'select_dtypes("number") keeps the numeric columns'
        )
    return values


def _omits_zeros(dtype: Any) -> bool:
    is_sparse = (
        isinstance(dtype, importlib.import_module("pandas").SparseDtype) and dtype.kind in "biufc"
    )
    return is_sparse and isinstance(dtype.fill_value, Number | np.bool_) and dtype.fill_value == 0


def _as_sparse(frame: Any) -> SparseArray:
    rows, values = [], []
    for place, (_, column) in enumerate(frame.items()):
        if _omits_zeros(column.dtype):
            rows.append(column.array.sp_index.indices)
            values.append(column.array.sp_values)
        else:
            numbers = numbers_of(frame.iloc[:, [place]])[:, 0]
            rows.append(np.flatnonzero(numbers))
            values.append(numbers[rows[-1]])
    starts = np.cumsum([0, *map(len, rows)])
    data = np.concatenate(values)
    data = data.astype(np.float32) if data.dtype == np.float16 else data  # which SciPy lacks
    return scipy.sparse.csc_array((data, np.concatenate(rows), starts), shape=frame.shape)


def _refuse_missing(frame: Any) -> None:
    rows, columns = np.nonzero(frame.isna().to_numpy())
    if len(rows):
        raise ValueError(
            f"got {len(rows)} missing value(s), the first in row {frame.index[rows[0]]} of column "
            f"{frame.columns[columns[0]]!r}; fill or drop them, as with fillna() or dropna()"
        )


def check_size_for_pandas(shape: tuple[int, int], most_entries: int) -> None:
    problem = f"pandas multiplies by the dense matrix of shape {shape}, which is"
    advice = "use A.apply(frame) in place of frame @ A.T"
    if math.prod(shape) > most_entries:
        raise ValueError(f"{problem} too large; {advice}")
    if math.prod(shape) > _MOST_QUIETLY_BUILT_ENTRIES:
        warnings.warn(f"{problem} slow to build; {advice}", RuntimeWarning, stacklevel=5)
