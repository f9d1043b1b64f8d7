"""The seam between operators and hardware."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from fastjl.backends import tables
from fastjl.backends.dtypes import Array, DType, ForeignOperator, SparseArray, is_bfloat16
from fastjl.backends.repeats import Repeat
from fastjl.backends.sketch_table import Sketch

Result = TypeVar("Result")

_MOST_TILES_PER_SUM = 256  # beyond this, a running sum in float32 loses too much


class Kernel(Protocol):
    """A real matrix, ready to multiply rows in one precision."""

    def forward(self, x: Array, out: Array) -> None: ...

    def adjoint(self, y: Array, out: Array) -> None: ...


class PartsKernel(Protocol):
    """A `Kernel` that reads its rows from several arrays in one pass."""

    def forward_parts(self, parts: list[tuple[int, Array]], out: Array) -> None:
        """Each array comes with its first column, in order. Columns that none holds are zero."""


class Backend(ABC):
    """A handful of primitives on two-dimensional arrays that hold one point per row.

    Input may have any accepted type and any strides. `out` sets the precision, does not overlap
    the input, and may be strided. Both are real unless a primitive says otherwise.
    """

    xp: ModuleType  # numpy or cupy
    chunk_elements: int  # what an intermediate array should stay under

    @abstractmethod
    def run(
        self, function: Callable[..., Result], *arguments: object, reading: object = None
    ) -> Result:
        """Calls `function` in the context that the primitives need, such as their device.

        `reading` holds the tables that it uses. Arrays that it makes may be gone afterwards if a
        CUDA graph is being captured: one for the caller comes from `new_result`.
        """

    @abstractmethod
    def new_result(self, shape: tuple[int, ...], dtype: DType) -> Array:
        """An empty array for the caller to keep. Call this outside `run`."""

    @abstractmethod
    def require_library(self, name: str) -> None:
        """Raises if this back end would need that CUDA library, and cannot use it now."""

    @abstractmethod
    def may_overlap(self, a: Array, b: Array) -> bool:
        """Whether the ranges of addresses that the two arrays span have a byte in common."""

    @abstractmethod
    def address(self, x: Array) -> int: ...

    @abstractmethod
    def can_write(self, out: Array) -> bool:
        """Whether a map may be given this array as its `out`."""

    @abstractmethod
    def prefers_used_columns(self, x: SparseArray, cost_per_entry: int) -> bool:
        """Whether to multiply sparse rows by just the columns that they use, on the host.

        Each of their entries then costs that many times an entry of a dense row.
        """

    @abstractmethod
    def call_foreign(
        self, operator: ForeignOperator, product: Callable[[Array], Array], columns: Array
    ) -> Array:
        """One of the operator's products, on a copy of `columns` that it is free to change."""

    @abstractmethod
    def upload(self, values: NDArray[Any]) -> Array:
        """A host array as this back end's, ready for any stream."""

    @abstractmethod
    def wait(self) -> None:
        """Returns once the work asked for so far is done."""

    @abstractmethod
    def read_all(self, x: Array) -> Array:
        """Numbers that add up to the sum of a whole float32 array: the yardstick for speed."""

    @abstractmethod
    def fwht(self, x: Array, out: Array, scale: float) -> None:
        """scale * H x. `out` may be `x`."""

    def fwht_plain(self, x: Array, out: Array, scale: float) -> None:
        """`fwht` outside `run`, for a contiguous vector or matrix in the working precision."""
        self.run(self.fwht, x.reshape(-1, x.shape[-1]), out.reshape(-1, x.shape[-1]), scale)

    def sample_vector(self, table: tables.Sampling, x: Array, out: Array) -> None:
        """`sampling(...).forward` outside `run`, for one vector."""
        self.run(self.sampling(table, out.dtype).forward, x[None], out[None])

    def sketch_vector(self, table: Sketch, x: Array, out: Array) -> None:
        """`sketching(...).forward` outside `run`, for one vector."""
        self.run(self.sketching(table, out.dtype).forward, x[None], out[None])

    def shuffled_fwht(self, shuffle: tables.Shuffle, x: Array, out: Array, scale: float) -> None:
        """`fwht` of the adjoint of `shuffle`, into contiguous rows."""
        self.multiply(shuffle, x, out, True)
        self.fwht(out, out, scale)

    def two_rounds(
        self, shuffle: tables.Shuffle, scale: float, table: tables.Sampling, dtype: DType
    ) -> Callable[[Array, Array], None] | None:
        """`shuffled_fwht` and then `sampling` from x to `out`, if one kernel does both."""
        return None

    def contiguous_points(self, x: Array, like: DType) -> Iterator[tuple[slice, Array]]:
        """Stretches of x's rows, for a kernel that takes one point at a time.

        Where it pays, they are copies in the precision of `like`, each valid until the next.
        """
        yield slice(None), x

    def repeatable(self, kernel: Kernel, x: Array, out: Array, result: Array) -> Repeat | None:
        """A quick way to run the kernel on other arrays of x's form, if there is one.

        Call this after a `forward` from `x` to `out`, which is a view of the caller's `result`.
        """
        return None

    @abstractmethod
    def dct(self, table: tables.Transform, x: Array, out: Array, inverse: bool) -> None: ...

    @abstractmethod
    def fft(self, name: str, x: Array, size: int, norm: str = "backward") -> Array:
        """fft, ifft, rfft or irfft of each row of `x`, which has the working precision."""

    @abstractmethod
    def _sampling_kernel(self, table: tables.Sampling, dtype: DType) -> Kernel: ...

    @abstractmethod
    def _sketch_kernel(self, table: Sketch, dtype: DType) -> Kernel: ...

    @abstractmethod
    def _dense_kernel(self, table: tables.Dense, columns: range, dtype: DType) -> Kernel: ...

    @abstractmethod
    def _sparse_product(self, transposed: SparseArray, dtype: DType) -> Kernel:
        """For the SciPy sparse matrix whose transpose is given."""

    def _sparse_kernel(self, table: tables.Sparse, columns: range, dtype: DType) -> Kernel:
        return self._sparse_product(table.entries(columns), dtype)

    def given_sparse(self, table: tables.GivenSparse, dtype: DType) -> Kernel:
        return table.derived((self, dtype), lambda _: self._sparse_product(table.matrix.T, dtype))

    def sampling(self, table: tables.Sampling, dtype: DType) -> Kernel:
        return table.derived((self, dtype), self._sampling_kernel, dtype)

    def sketching(self, table: Sketch, dtype: DType) -> Kernel:
        return table.derived((self, dtype), self._sketch_kernel, dtype)

    def parts_kernel(self, table: tables.Sampling | Sketch, dtype: DType) -> PartsKernel | None:
        return None

    def keeps(self, table: tables.Columns) -> bool:
        """Whether its entries are built once, and not anew in each call."""
        return self._tiling(table)[1]

    def multiply(self, table: tables.Columns, x: Array, out: Array, adjoint: bool) -> None:
        build: Callable[..., Kernel] = (
            self._sparse_kernel if isinstance(table, tables.Sparse) else self._dense_kernel
        )
        step, stored = self._tiling(table)
        starts = range(0, len(table.columns), step)
        total, partial = out, None
        if not adjoint and len(starts) > _MOST_TILES_PER_SUM:
            total = self.xp.zeros(out.shape, np.float64)
        for first in starts:
            held = slice(first, first + step)
            tile = table.columns[held], out.dtype
            kernel = table.derived((self, *tile), build, *tile) if stored else build(table, *tile)
            if adjoint:
                kernel.adjoint(x, out[:, held])
            elif first == 0 and total is out:
                kernel.forward(x[:, held], out)
            else:
                partial = self.xp.empty(out.shape, out.dtype) if partial is None else partial
                kernel.forward(x[:, held], partial)
                total += partial
        if total is not out:
            out[...] = total

    def _tiling(self, table: tables.Columns) -> tuple[int, bool]:
        """The columns per tile, and whether tiles are kept."""
        return table.tile_columns, table.stored

    def constant(self, table: tables.Constant, dtype: DType) -> Array:
        return table.derived((self, dtype), lambda _: self.upload(table.values().astype(dtype)))

    def cast(self, x: Array, dtype: DType) -> Array:
        """`x` in that type, copied only if it has another."""
        if is_bfloat16(x.dtype):
            x = (x.view(np.uint16).astype(np.uint32) << np.uint32(16)).view(np.float32)
        return x.astype(dtype, copy=False)

    def row_chunks(self, rows: int, elements_per_row: int) -> Iterator[slice]:
        step = max(1, self.chunk_elements // elements_per_row)
        return (slice(first, min(rows, first + step)) for first in range(0, rows, step))


AnyBackend = TypeVar("AnyBackend", bound=Backend)


class StoredProduct(ABC, Generic[AnyBackend]):
    """A `Kernel` that holds its matrix, transposed, and leaves the product to a library."""

    def __init__(self, backend: AnyBackend, transposed: Array) -> None:
        self.backend, self.transposed = backend, transposed

    def forward(self, x: Array, out: Array) -> None:
        self._multiply(x, self.transposed, out)

    def adjoint(self, y: Array, out: Array) -> None:
        self._multiply(y, self.transposed.T, out)

    @abstractmethod
    def _multiply(self, x: Array, matrix: Array, out: Array) -> None: ...
