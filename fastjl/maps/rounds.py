"""SORS with further rounds in front: each a shuffle and a whole transform."""

from fastjl.backends.base import Backend, Kernel, Prepared
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array, DType
from fastjl.backends.common.forms import ArrayForm
from fastjl.maps.algebra import Adjoint, Product, chain
from fastjl.maps.base import Map
from fastjl.maps.matrices import Matrix
from fastjl.maps.transforms import Hadamard, sampled, whole


class Rounds(Product):
    table: tables.Sampling

    def __init__(self, table: tables.Sampling, shuffles: list[tables.Shuffle]) -> None:
        """`shuffles` come in the order in which they act, and `table` after them all."""
        stages = [_shuffled(table.basis, shuffle) for shuffle in reversed(shuffles)]
        super().__init__(sampled(table), chain(*stages))
        self.table = table

    def _fused(self, backend: Backend, dtype: DType) -> Kernel | None:
        if not isinstance(self.right, _ShuffledHadamard):
            return None
        return backend.kernel(self.right.table, dtype).followed_by(
            backend.kernel(self.table, dtype)
        )

    def forward(self, backend: Backend, x: Array, out: Array) -> None:
        fused = self._fused(backend, out.dtype) if out.dtype.kind != "c" else None
        for rows, points in backend.contiguous_points(x, out.dtype):
            if fused:
                fused.forward(points, out[rows])
            else:
                super().forward(backend, points, out[rows])

    def prepare(
        self, backend: Backend, given: ArrayForm, adjoint: bool, out: ArrayForm
    ) -> Prepared | None:
        if fused := self._fused(backend, out.dtype):
            return fused.prepare(given, out, adjoint)
        return super().prepare(backend, given, adjoint, out)


class _ShuffledHadamard(Product):
    """A back end can shuffle the input as it loads it for the transform."""

    table: tables.Hadamard

    def __init__(self, shuffle: tables.Shuffle) -> None:
        size = len(shuffle.columns)
        super().__init__(Hadamard(size, size**-0.5), Adjoint(Matrix(shuffle)))
        self.table = tables.Hadamard(size**-0.5, shuffle)

    def forward(self, backend: Backend, x: Array, out: Array) -> None:
        if x.dtype.kind == "c":
            super().forward(backend, x, out)
            return
        for rows in backend.row_chunks(x.shape[0], self.m):
            backend.kernel(self.table, out.dtype).forward(x[rows], out[rows])

    def prepare(
        self, backend: Backend, given: ArrayForm, adjoint: bool, out: ArrayForm
    ) -> Prepared | None:
        return None if adjoint else backend.kernel(self.table, out.dtype).prepare(given, out, False)


def _shuffled(basis: str, shuffle: tables.Shuffle) -> Map:
    """U times the adjoint of `shuffle`."""
    if basis == "hadamard":
        return _ShuffledHadamard(shuffle)
    return Product(whole(basis, len(shuffle.columns)), Adjoint(Matrix(shuffle)))
