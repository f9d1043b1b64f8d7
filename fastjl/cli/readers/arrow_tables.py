"""Tables that pyarrow reads, from one file or from several in turn."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.common.dtypes import Array, DType
from fastjl.cli.readers import columns, vector_columns
from fastjl.cli.readers.source import explained, listed
from fastjl.cli.readers.vector_columns import Rows
from fastjl.files import scratch_file
from fastjl.stored import blocks
from fastjl.stored.blocks import UNCOUNTED, Shape, StoredRows
from fastjl.stored.mapped import mapped

_SPARSE_ROWS = 1024  # at a time. Their length says nothing of their size


class Strips(NamedTuple):
    """Rows that are too many and too wide to hold, as batches of a few columns each."""

    rows: int
    batches: Iterable[Any]


class Shard(NamedTuple):
    path: str
    schema: Any
    rows: int  # for the progress bar
    # Takes the columns, and how many rows fit a block. It gives record batches or strips.
    read: Callable[[list[str], int], Iterator[Any]]


def table_of(arrow: Any, shards: Iterable[Shard], notes: Sequence[str] = ()) -> columns.Table:
    joined = _Joined(arrow, shards)
    kind_of = cache(lambda kind: _kind_of(arrow, kind))
    kinds = {name: kind_of(kind) for name, kind in joined.types.items()}
    return columns.Table(kinds, joined.rows_of, row_names=joined.index, notes=notes)


def _kind_of(arrow: Any, kind: Any) -> str:
    types, (depth, inner) = arrow.types, vector_columns.contents(kind)
    if types.is_floating(inner) or types.is_decimal(inner):
        return columns.VECTORS if depth else columns.FLOATS
    if types.is_integer(inner) or types.is_boolean(inner):
        return columns.LISTS if depth else columns.BOOLEANS if inner == "bool" else columns.INTEGERS
    is_text = "string" in str(kind.value_type if types.is_dictionary(kind) else kind) and not depth
    return columns.TEXT if is_text and not kind.num_fields else str(kind)


class _Joined:
    def __init__(self, arrow: Any, shards: Iterable[Shard]) -> None:
        self.arrow, self.shards = arrow, list[Shard]()
        self.lacking: dict[str, str] = {}  # for a column, a shard without it
        schema = None
        for shard in shards:
            self.shards.append(shard._replace(schema=None))
            if schema is None:
                schema = shard.schema
                columns.refuse_repeats(schema.names, schema.names)
            elif not shard.schema.equals(schema):
                schema = self._unified(schema, shard)
        assert schema is not None
        self.types = dict(zip(schema.names, schema.types, strict=True))
        # Only the names of pandas' index are wanted, and parsing all its metadata takes long.
        has_index = b'"index_columns": ["' in (schema.metadata or {}).get(b"pandas", b"")[:99]
        self.index = set(map(str, schema.pandas_metadata["index_columns"])) if has_index else ()

    def _unified(self, schema: Any, shard: Shard) -> Any:
        earlier, own = set(schema.names), set(shard.schema.names)
        self.lacking |= dict.fromkeys(earlier - own, shard.path)
        self.lacking |= dict.fromkeys(own - earlier, self.shards[0].path)
        try:
            return self.arrow.unify_schemas([schema, shard.schema], promote_options="permissive")
        except (self.arrow.ArrowTypeError, self.arrow.ArrowInvalid) as error:
            raise ValueError(f"{shard.path} differs from the shards before it: {error}") from error

    def rows_of(self, names: list[str]) -> StoredRows:
        if lacked := [name for name in names if name in self.lacking]:
            raise ValueError(f"{self.lacking[lacked[0]]} lacks the columns {listed(lacked)}")
        kinds = {self.types[name] for name in names}
        dtype = np.result_type(*(self._dtype_of(vector_columns.contents(k)[1]) for k in kinds))
        kind = self.types[names[0]]
        is_vector = bool(vector_columns.contents(kind)[0])
        point = self._point_shape(names[0]) if is_vector else (len(names),)
        # Arrow holds a batch of lists many times over while it decodes it.
        row_bytes = (8 if is_vector else 2) * max(1, math.prod(point)) * dtype.itemsize
        fitting = max(1, blocks.BLOCK_BYTES // row_bytes)
        if vector_columns.is_spark_vector(kind) and self._first_row_is_sparse(names[0]):
            fitting = _SPARSE_ROWS

        def batches(most_rows: int) -> Iterator[Array]:
            step = min(most_rows, fitting)
            for shard in self.shards:
                with explained(shard.path) if len(self.shards) > 1 else nullcontext():
                    first = 0
                    for given in shard.read(names, step):
                        for found in converted(given, first, step):
                            first += found.shape[0]
                            yield found

        def converted(given: Any, first: int, step: int) -> Iterator[Array]:
            if isinstance(given, Strips):
                yield from _joined_strips(self.arrow, given, first, len(names), dtype, step)
                return
            for some in blocks.slices(len(given), step):
                batch, start = given[some], first + some.start
                if is_vector:
                    yield Rows(names[0], batch.column(0), start).points(point, dtype)
                else:
                    yield matrix_of(self.arrow, batch, start).astype(dtype, copy=False)

        counts = [shard.rows for shard in self.shards]
        return StoredRows(
            (UNCOUNTED if UNCOUNTED in counts else sum(counts), *point), dtype, batches
        )

    def _dtype_of(self, kind: Any) -> DType:
        is_decimal = self.arrow.types.is_decimal(kind)
        return np.dtype(float) if is_decimal else self.arrow.array([], kind).to_numpy(False).dtype

    def _first_rows(self, name: str) -> Any:
        batches = (batch for shard in self.shards for batch in shard.read([name], 1))
        return next((batch.column(0) for batch in batches if len(batch)), None)

    def _point_shape(self, name: str) -> Shape:
        return vector_columns.point_shape(name, self.types[name], self._first_rows(name))

    def _first_row_is_sparse(self, name: str) -> bool:
        first = self._first_rows(name)
        return first is not None and first.field("size")[0].is_valid


def matrix_of(arrow: Any, batch: Any, first: int) -> NDArray[Any]:
    """Columns of numbers, whose first row has that number in its file."""
    try:
        return batch.to_tensor(row_major=False).to_numpy()
    except (arrow.ArrowTypeError, arrow.ArrowNotImplementedError):  # nulls, booleans or decimals
        found = zip(batch.schema.names, batch.columns, strict=True)
        return np.array([_numbers_in(Rows(name, values, first)) for name, values in found]).T


def _numbers_in(rows: Rows) -> NDArray[Any]:
    rows.refuse_nulls(rows.values)
    return vector_columns.as_numpy(rows.values)


def _joined_strips(
    arrow: Any, strips: Strips, first: int, width: int, dtype: DType, step: int
) -> Iterator[NDArray[Any]]:
    with scratch_file() as copy:
        offset = 0
        for batch in strips.batches:
            values = np.ascontiguousarray(matrix_of(arrow, batch, first).T, dtype)
            copy.write_at(offset, values.ravel())
            offset += values.nbytes
        yield from mapped(copy.file, 0, (strips.rows, width), dtype, True).as_rows().batches(step)
