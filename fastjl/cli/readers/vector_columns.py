"""Columns of Arrow that hold a whole point in each row: lists, tensors and Spark's vectors."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fastjl.backends.common.dtypes import Array, DType
from fastjl.stored.blocks import Shape

_SPARK_FIELDS = ["type", "size", "indices", "values"]
_SPARK_DENSE = 1


def _storage(x: Any) -> Any:
    """The plain type or array behind an extension's."""
    return getattr(x, "storage_type", getattr(x, "storage", x))


def is_spark_vector(kind: Any) -> bool:
    return [kind.field(i).name for i in range(kind.num_fields)] == _SPARK_FIELDS


def contents(kind: Any) -> tuple[int, Any]:
    """How deeply its lists are nested, and the type inside them."""
    kind, depth = kind.field("values").type if is_spark_vector(kind) else kind, 0
    while hasattr(_storage(kind), "value_field"):
        kind, depth = _storage(kind).value_type, depth + 1
    return depth, kind


def point_shape(name: str, kind: Any, first: Any) -> Shape:
    """That of the first row, which all the others must have too. `first` is None without rows."""
    if getattr(kind, "extension_name", "") == "arrow.fixed_shape_tensor":
        if kind.permutation and kind.permutation != sorted(kind.permutation):
            raise ValueError(f"column {name!r} holds tensors with permuted axes")
        return tuple(kind.shape)
    if first is None:
        return (getattr(kind, "list_size", 0),)
    shape = []
    if is_spark_vector(kind):
        row = first[0].as_py() or {}
        shape.append(row.get("size") or len(row.get("values") or ()))
    else:
        for _ in range(contents(kind)[0]):
            first = _storage(first)[:1].flatten()
            shape.append(len(first))
    if min(shape) <= 0:
        raise ValueError(f"row 0 of column {name!r} is null or empty")
    return tuple(shape)


class Rows:
    """Some rows of one column, whose errors name the row."""

    def __init__(self, name: str, values: Any, first: int) -> None:
        self.name, self.values, self.first = name, values, first

    def refuse(self, marked: NDArray[Any], fault: str) -> None:
        """Each row has equally many marks."""
        if marked.any():
            row = self.first + np.argmax(marked) * len(self.values) // len(marked)
            raise ValueError(f"row {row} of column {self.name!r} {fault}")

    def refuse_nulls(self, values: Any) -> None:
        if values.null_count:
            self.refuse(values.is_null().to_numpy(False), "holds a null; fill or drop those first")

    def points(self, shape: Shape, dtype: DType) -> Array:
        if is_spark_vector(self.values.type):
            return self._spark_vectors(shape[0])
        values, depth = self.values, contents(self.values.type)[0]
        for length in shape if depth == len(shape) else (math.prod(shape),) * depth:
            self.refuse_nulls(values := _storage(values))
            self._refuse_other_lengths(values.value_lengths().to_numpy(), length)
            values = values.flatten()
        self.refuse_nulls(values)
        return as_numpy(values).astype(dtype, copy=False).reshape(len(self.values), *shape)

    def _refuse_other_lengths(self, lengths: NDArray[Any], length: int) -> None:
        self.refuse(lengths != length, f"holds a list whose length is not row 0's, {length}")

    def _spark_vectors(self, length: int) -> Array:
        self.refuse_nulls(self.values)
        kinds, sizes, indices, values = self.values.flatten()
        self.refuse_nulls(kinds)
        self.refuse_nulls(values)
        is_dense, counts = kinds.to_numpy() == _SPARK_DENSE, values.value_lengths().to_numpy()
        self._refuse_other_lengths(np.where(is_dense, counts, sizes.to_numpy(False)), length)
        numbers = as_numpy(values.flatten())  # a null becomes NaN, which is refused later
        if is_dense.all():
            return numbers.reshape(-1, length)
        listed = np.nan_to_num(indices.value_lengths().to_numpy(False))
        self.refuse(listed != counts * ~is_dense, "has more or fewer indices than values")
        places, is_in_dense = np.empty(len(numbers), np.int64), np.repeat(is_dense, counts)
        given = indices.flatten().to_numpy()
        if len(given) and not 0 <= given.min() <= given.max() < length:
            raise ValueError(f"column {self.name!r} has indices outside 0 to {length - 1}")
        places[~is_in_dense], places[is_in_dense] = given, np.arange(is_in_dense.sum()) % length
        starts = np.concatenate([[0], np.cumsum(counts)])
        return scipy.sparse.csr_array((numbers, places, starts), shape=(len(counts), length))


def as_numpy(values: Any) -> NDArray[Any]:
    is_decimal = hasattr(values.type, "precision")
    return (values.cast("double") if is_decimal else values).to_numpy(False)
