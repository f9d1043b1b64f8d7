"""The interface between operators and hardware: `Backend`, and the `Kernel`s that it makes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.common.dtypes import Array, DType, ForeignOperator, SparseArray, is_bfloat16
from fastjl.backends.common.forms import ArrayForm, flattened
from fastjl.backends.common.tables import Columns, Table

Result = TypeVar("Result")


class Prepared(NamedTuple):
    """A product for arrays of fixed forms, with nothing left to check, plan or compile.

    `run(x, out, work, stream)` takes three addresses, or for parts a list of them as `x`. On the
    host a NumPy array may stand for its address. On a GPU the device must be current, and `stream`
    has a `ptr`, or is None for CuPy's current one.
    """

    run: Callable[[Any, Any, int, Any], None]
    work_bytes: int = 0


class Kernel(ABC):
    """A real matrix, ready to multiply rows in one precision.

    Input may have any accepted real type and any strides. `out` has that precision, does not
    overlap the input, and may be strided.
    """

    can_round = False  # whether `prepare` also takes an `out` of 16 bits

    @abstractmethod
    def forward(self, x: Array, out: Array) -> None: ...

    def adjoint(self, y: Array, out: Array) -> None:
        """The kernels of extra SORS rounds have none. Their map applies its factors one by one."""
        raise NotImplementedError

    def prepare(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Prepared | None:
        """None if the product needs a library, and so arrays instead of addresses."""
        return None

    def reads_part(self, part: Array) -> bool:
        """Whether `forward_parts` can take it."""
        return False

    def forward_parts(self, parts: list[tuple[int, Array]], out: Array) -> None:
        """Each array comes with its first column, in order. Columns that none holds are zero."""
        raise NotImplementedError

    def prepare_parts(self, parts: tuple[ArrayForm, ...], out: ArrayForm) -> Prepared | None:
        """`prepare` for matrices with contiguous rows, which side by side are the input."""
        return None

    def followed_by(self, second: "Kernel") -> "Kernel | None":
        """One kernel that applies this one and then `second`, if the back end can fuse them."""
        return None


class Backend(ABC):
    """A handful of primitives on two-dimensional arrays that hold one point per row."""

    xp: ModuleType  # numpy or cupy
    device = -1  # CUDA's number for it, if it is a GPU
    chunk_elements: int  # the most elements that a work array should have

    @abstractmethod
    def run(
        self, function: Callable[..., Result], *arguments: object, reading: Sequence[object] = ()
    ) -> Result:
        """Calls `function` in the context that the other methods need, such as their device.

        `reading` are the objects that own the tables it uses, which a CUDA graph has to keep alive.
        During capture, arrays made inside belong to the graph. So allocate the caller's result with
        `new_result`.
        """

    @abstractmethod
    def new_result(self, shape: tuple[int, ...], dtype: DType) -> Array:
        """An empty array for the caller to keep. Call this outside `run`."""

    @abstractmethod
    def require_library(self, name: str) -> None:
        """Raises if this back end would need that CUDA library, and cannot use it now."""

    def multiply_sparse(self, table: Table, x: SparseArray, out: Array) -> bool:
        """Multiplies CSR rows by only the columns of the table's matrix that they touch.

        It returns False, and does nothing, if it is better to make the rows dense.
        """
        return False

    @abstractmethod
    def call_foreign(
        self, operator: ForeignOperator, product: Callable[[Array], Array], columns: Array
    ) -> Array:
        """Calls a method of another library's operator on a copy, which it is free to change."""

    @abstractmethod
    def upload(self, values: NDArray[Any]) -> Array:
        """Copies a host array to this back end's device, ready for any stream to read."""

    @abstractmethod
    def seconds(self, call: Callable[[], object], repeats: int) -> float:
        """The mean time of that many calls in a row, until their work is done."""

    @abstractmethod
    def read_all(self, x: Array) -> Array:
        """Partial sums of a contiguous float32 array: one plain read, the yardstick for speed."""

    @abstractmethod
    def fft(self, name: str, x: Array, size: int, norm: str = "backward") -> Array:
        """fft, ifft, rfft or irfft of each row of `x`, which has the working precision."""

    @abstractmethod
    def multiply_stacks(self, a: Array, b: Array, out: Array, scale: float, adds: bool) -> None:
        """out = scale * a @ b, or += with `adds`, for four-dimensional stacks of small matrices.

        All have one real type. The last axis of `out` is contiguous, and no axis is empty.
        """

    def kernel(self, table: Table, dtype: DType) -> Kernel:
        """The kernel for the table's matrix in that precision. It is cached on the table."""
        try:
            return table.derived((self, dtype), self._new_kernel, dtype)
        except MemoryError as error:
            # CuPy's error gives the size, and callers catch it by its type.
            if self.device >= 0:
                raise
            raise MemoryError(
                "no room for this operator's tables, which grow with the vectors' length. Embed a "
                "range of columns at a time with A.columns(start, stop), as a Dask array does, "
                "and add up the results"
            ) from error

    @abstractmethod
    def _new_kernel(self, table: Table, dtype: DType) -> Kernel: ...

    def keeps(self, table: Columns) -> bool:
        """Whether the table's entries are stored, and not generated again in each call."""
        return table.stored

    def contiguous_points(self, x: Array, like: DType) -> Iterator[tuple[slice, Array]]:
        """Yields x in slices of rows, for a kernel that reads one point at a time.

        A back end may copy points that lie in columns into contiguous rows, in the precision of
        `like`. Such a copy is valid until the next is yielded.
        """
        yield slice(None), x

    def gather(self, parts: list[Array], out: Array) -> None:
        """Writes the parts side by side, each flattened behind its first axis."""
        stop = 0
        for part in parts:
            start, stop = stop, stop + math.prod(part.shape[1:])
            out[:, start:stop] = self.cast(flattened(part), out.dtype)

    def cast(self, x: Array, dtype: DType) -> Array:
        """`x` in that type, copied only if it has another."""
        if is_bfloat16(x.dtype):
            x = (x.view(np.uint16).astype(np.uint32) << np.uint32(16)).view(np.float32)
        return x.astype(dtype, copy=False)

    def row_chunks(self, rows: int, elements_per_row: int) -> list[slice]:
        step = self.chunk_elements // elements_per_row or 1
        if 0 < rows <= step:
            return [slice(0, rows)]
        return [slice(first, min(rows, first + step)) for first in range(0, rows, step)]


AnyBackend = TypeVar("AnyBackend", bound=Backend)


class StoredProduct(Kernel, Generic[AnyBackend]):
    """A kernel that holds its matrix, transposed."""

    def __init__(self, backend: AnyBackend, transposed: Array) -> None:
        self.backend, self.transposed = backend, transposed

    def forward(self, x: Array, out: Array) -> None:
        self._multiply(x, self.transposed, out)

    def adjoint(self, y: Array, out: Array) -> None:
        self._multiply(y, self.transposed.T, out)

    @abstractmethod
    def _multiply(self, x: Array, matrix: Array, out: Array) -> None: ...
