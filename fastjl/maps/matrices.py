"""Maps that multiply by explicit entries: dense, sparse or diagonal."""

from dataclasses import replace

from fastjl import checks
from fastjl.backends.base import Backend
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array, DType
from fastjl.maps.base import KernelMap, Map, RealMap
from fastjl.maps.by_columns import Divisible
from fastjl.maps.parts import Parts
from fastjl.streams import Stream

_STREAM_LENGTH = 2**62


class Matrix(Divisible, KernelMap):
    table: tables.Dense | tables.Sparse

    def __init__(self, table: tables.Dense | tables.Sparse) -> None:
        self.table, self.m, self.n = table, table.m, len(table.columns)

    def columns(self, start: int, stop: int) -> Map:
        return Matrix(replace(self.table, columns=self.table.columns[start:stop]))

    def _parts_kernel(self, backend: Backend, dtype: DType) -> None:
        return None

    def _keeps_tables(self, backend: Backend) -> bool:
        return backend.keeps(self.table)

    def forward_parts(self, backend: Backend, parts: Parts, out: Array) -> None:
        """A batch that is small enough to join needs no tables for each part."""
        is_joined = backend.keeps(self.table) and len(out) * self.n <= backend.chunk_elements
        (Map if is_joined else Divisible).forward_parts(self, backend, parts, out)


def independent_entries(
    distribution: str, m: int, n: int, seed: int, substream: int = 0, siblings: int = 1
) -> Matrix:
    """One of `siblings` independent matrices, which share the room for stored entries."""
    checks.integer("the number of entries", m * n, high=_STREAM_LENGTH)
    is_gaussian = distribution == "gaussian"
    stream = Stream(seed, "normals" if is_gaussian else "coins", substream)
    return Matrix(tables.RandomDense(m, range(n), stream, is_gaussian, siblings))


class Signs(RealMap):
    """The diagonal matrix D."""

    table: tables.Constant

    def __init__(self, stream: Stream, size: int) -> None:
        self.m = self.n = size
        self.table = tables.Constant(lambda: stream.signs(range(size)))

    def multiply(self, backend: Backend, x: Array, out: Array, adjoint: bool) -> None:
        signs = self.table.uploaded(backend.upload, out.dtype)
        backend.xp.multiply(backend.cast(x, out.dtype), signs, out=out)
