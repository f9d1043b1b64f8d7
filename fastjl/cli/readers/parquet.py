"""Reads Parquet files: one column of lists, or several columns of numbers."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl.cli.readers.source import Found, library
from fastjl.stored import blocks
from fastjl.stored.blocks import Shape, StoredRows

_BUFFERED_BYTES = 2**16  # for each column. Unbuffered, a whole row group would be read at once
_MOST_LISTED = 6


def from_parquet(path: str, key: str | None, opened: ExitStack) -> Found:
    arrow, parquet = (library(name, "parquet", path) for name in ("pyarrow", "pyarrow.parquet"))
    file = opened.enter_context(
        parquet.ParquetFile(
            opened.enter_context(arrow.OSFile(path)), buffer_size=_BUFFERED_BYTES, pre_buffer=False
        )
    )
    return _Table(arrow, file).found(path, key)


def _listed(names: list[str]) -> str:
    if len(names) <= _MOST_LISTED:
        return ", ".join(names)
    return ", ".join([*names[: _MOST_LISTED // 2], "...", *names[-_MOST_LISTED // 2 :]])


def _storage(kind: Any) -> Any:
    """The plain type behind an extension type."""
    return getattr(kind, "storage_type", kind)


class _Table:
    def __init__(self, arrow: Any, file: Any) -> None:
        self.arrow, self.file, schema = arrow, file, file.schema_arrow
        if len(set(schema.names)) < len(schema.names):
            raise ValueError("some of its columns have the same name")
        self.types = dict(zip(schema.names, schema.types, strict=True))
        self.index_columns = (schema.pandas_metadata or {}).get("index_columns", [])

    def found(self, path: str, key: str | None) -> Found:
        names = self._chosen(key)
        dtype = np.result_type(*{self._contents(name)[1] for name in names})
        point = self._list_shape(names[0]) if self._contents(names[0])[0] else (len(names),)

        def batches(most_rows: int) -> Iterator[NDArray[Any]]:
            # Arrow holds a batch several times over while it decodes it.
            fitting = blocks.BLOCK_BYTES // (8 * max(1, math.prod(point)) * dtype.itemsize)
            first = 0
            for batch in self.file.iter_batches(max(1, min(most_rows, fitting)), columns=names):
                values = [self._values(batch, name, point, first) for name in names]
                yield values[0] if values[0].ndim > 1 else np.array(values, dtype).T
                first += len(batch)

        columns = f"the {len(names)} columns" if len(names) > 1 else "the column"
        note = f"reading {columns} {_listed(names)} of {path}; --key A,B,C picks others"
        rows = StoredRows((self.file.metadata.num_rows, *point), dtype, batches)
        return rows, [note] if key is None and len(self.types) > 1 else []

    def _contents(self, name: str) -> tuple[int, Any]:
        """How deeply its lists are nested, and the type of its numbers if it holds any."""
        kind, depth, types = self.types[name], 0, self.arrow.types
        while hasattr(_storage(kind), "value_field"):
            kind, depth = _storage(kind).value_type, depth + 1
        if types.is_decimal(kind):
            return depth, np.dtype(float)
        is_number = types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind)
        return depth, self.arrow.array([], kind).to_numpy(False).dtype if is_number else None

    def _chosen(self, key: str | None) -> list[str]:
        numeric = [name for name in self.types if self._contents(name)[1] is not None]
        lists = [name for name in numeric if self._contents(name)[0]]
        if key is None:
            names = lists or [name for name in numeric if name not in self.index_columns]
        else:
            names = [key] if key in self.types else key.split(",")
        if not numeric or not names:
            raise ValueError("it has no column of numbers, or of lists of them")
        for name in names:
            if name not in numeric:
                raise ValueError(f"it has no column of numbers {name!r}, only {_listed(numeric)}")
        if len(names) > 1 and set(names) & set(lists):
            raise ValueError(
                f"a column of lists is read alone; pick one with --key: {_listed(lists)}"
            )
        return names

    def _list_shape(self, name: str) -> Shape:
        """That of the first row, which all the others must have too."""
        kind, shape = self.types[name], []
        if getattr(kind, "extension_name", "") == "arrow.fixed_shape_tensor":
            if kind.permutation and kind.permutation != sorted(kind.permutation):
                raise ValueError(f"column {name!r} holds tensors with permuted axes")
            return tuple(kind.shape)
        first = next(self.file.iter_batches(1, columns=[name]), None)
        if first is None:
            return (getattr(kind, "list_size", 0),)
        values = first[name]
        for _ in range(self._contents(name)[0]):
            values = getattr(values, "storage", values)[:1].flatten()
            shape.append(len(values))
        if 0 in shape:
            raise ValueError(f"row 0 of column {name!r} is null or empty")
        return tuple(shape)

    def _values(self, batch: Any, name: str, point: Shape, first: int) -> NDArray[Any]:
        values, (depth, dtype) = batch[name], self._contents(name)

        def refuse(marked: Any, fault: str) -> None:
            if marked.any():
                row = first + np.argmax(marked) * len(batch) // len(marked)
                raise ValueError(f"row {row} of column {name!r} {fault}")

        lengths = point if depth == len(point) else (math.prod(point),) * depth
        for length in (*lengths, None):
            values = getattr(values, "storage", values)
            if values.null_count:
                refuse(values.is_null().to_numpy(False), "holds a null; fill or drop those first")
            if length is not None:
                found = values.value_lengths().to_numpy()
                refuse(found != length, f"holds a list whose length is not row 0's, {length}")
                values = values.flatten()
        numbers = values.cast(self.arrow.from_numpy_dtype(dtype)).to_numpy(False)
        return numbers.reshape(len(batch), *point) if depth else numbers
