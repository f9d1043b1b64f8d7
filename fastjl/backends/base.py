"""The interface between maps and hardware: `Backend`, and the `Kernel`s that it makes."""

import importlib
import math
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, partial
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from fastjl.array_kinds import is_sparse
from fastjl.backends.common.dtypes import Array, DType, ForeignOperator, SparseArray, is_bfloat16
from fastjl.backends.common.forms import ArrayForm, Form, Parts, address_of, form_of
from fastjl.backends.common.tables import Columns, Constant, Table
from fastjl.backends.steps import Step

Result = TypeVar("Result")
Planner: TypeAlias = Callable[[Any, ArrayForm], Step]  # takes the forms of the input and result
OnArrays: TypeAlias = Callable[[Any, Array], None]  # takes the input and the result themselves
# Takes contiguous x, and b or None. With r = M x - b, writes M^T r and then r^T r, in float64.
GradientKernel: TypeAlias = Callable[[Array, Array, Array], None]


class Kernel(ABC):
    """A real matrix, ready to multiply rows in one precision.

    Input may have any accepted real type and any strides. `out` has that precision, does not
    overlap the input, and may be strided.
    """

    can_round = False  # whether `out` may have 16 bits instead
    writes_columns = False  # whether, for points in columns, a result in columns is about as fast
    reads_parts_in_columns = False  # whether `plan_parts` also takes those

    @abstractmethod
    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step: ...

    def plan_parts(self, parts: list[ArrayForm], out: ArrayForm) -> Step | None:
        """For matrices with contiguous rows, which side by side are the input, if it can."""
        return None

    def followed_by(self, second: "Kernel") -> "Kernel | None":
        """One kernel that applies this one and then `second`, if the back end can fuse them."""
        return None


class ArrayKernel(Kernel):
    """One that is written on arrays."""

    backend: "Backend"

    @abstractmethod
    def forward(self, x: Array, out: Array) -> None: ...

    @abstractmethod
    def adjoint(self, y: Array, out: Array) -> None: ...

    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        return self.backend.on_arrays(self.adjoint if adjoint else self.forward, given, out)


Builder = TypeVar("Builder", bound=Callable[[Any, Any, DType], Kernel | None])
_builders: dict[tuple[str, type], Callable[[Any, Any, DType], Kernel | None]] = {}


def kernel_for(tier: str, *kinds: type[Table]) -> Callable[[Builder], Builder]:
    """Registers build(backend, table, dtype). It returns None to leave a table to the next tier."""

    def register(build: Builder) -> Builder:
        _builders.update({(tier, kind): build for kind in kinds})
        return build

    return register


def import_kernels(package: str, prefix: str = "") -> None:
    """The package's modules with that prefix, which register their kernels as they load."""
    folders = importlib.import_module(package).__path__
    for module in pkgutil.walk_packages(folders, f"{package}."):
        if module.name.startswith(f"{package}.{prefix}"):
            importlib.import_module(module.name)


class Backend(ABC):
    """A handful of primitives on two-dimensional arrays that hold one point per row."""

    xp: ModuleType  # numpy or cupy
    tiers: tuple[str, ...]  # whose kernels it uses, the best first
    device = -1  # CUDA's number for it, if it is a GPU
    chunk_elements: int  # the most elements that a work array should have

    @abstractmethod
    def run(
        self, function: Callable[..., Result], *arguments: object, reading: object = None
    ) -> Result:
        """Calls `function` in the context that the other methods need, such as their device.

        `reading` owns the tables that it uses, which a CUDA graph has to keep alive. During
        capture, arrays that are made inside belong to the graph.
        """

    @abstractmethod
    def execute(self, step: Step, x: Any, out: int) -> None:
        """Runs the step with a new work array, within `run`."""

    @abstractmethod
    def _viewer(self, form: ArrayForm) -> Callable[[int], Array]:
        """A function from an address to an array of that form, which is not empty."""

    def require_library(self, name: str) -> None:  # noqa: B027  The host needs none.
        """Raises if this back end would need that CUDA library, and cannot use it now."""

    def multiply_sparse(self, table: Table, x: SparseArray, out: Array) -> bool:
        """Multiplies CSR rows by only the columns of the table's matrix that they touch.

        It returns False, and does nothing, if it is better to make the rows dense.
        """
        return False

    def gradient_kernel(self, M: Array, dtype: DType) -> GradientKernel | None:
        """For a dense or CSR matrix, if this back end can do that in one read."""
        return None

    def sparse_gram(self, M: SparseArray) -> Array:
        """M^H M for a CSR matrix, as a dense array."""
        return (M.conj(copy=False).T @ M).toarray()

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
    def fft(self, name: str, x: Array, size: int, norm: str = "backward") -> Array:
        """fft, ifft, rfft or irfft of each row of `x`, which has the working precision."""

    @abstractmethod
    def multiply_stacks(self, a: Array, b: Array, out: Array, scale: float, adds: bool) -> None:
        """out = scale * a @ b, or += with `adds`, for four-dimensional stacks of small matrices.

        All have one real type. The last axis of `out` is contiguous, and no axis is empty.
        """

    def on_arrays(self, function: OnArrays, given: Form, out: ArrayForm) -> Step:
        """A step that wraps its addresses as arrays, for a library."""
        read, write = self.viewer(given), self.viewer(out)
        return Step(lambda x, out, _work, _stream: function(read(x), write(out)), 0, True)

    def viewer(self, form: Form) -> Callable[[Any], Any]:
        if isinstance(form, Parts):
            viewers = [self.viewer(each) for each in form.forms]
            return lambda parts: [view(x) for view, x in zip(viewers, parts, strict=True)]
        if not isinstance(form, ArrayForm):
            return lambda sparse: sparse
        if 0 in form.shape:
            return lambda _: self.xp.empty(
                form.shape, "f" if is_bfloat16(form.dtype) else form.dtype
            )
        return self._viewer(form)

    def for_arrays(self, plan: Planner) -> OnArrays:
        """The reverse of `on_arrays`: a function that runs the step for its arrays' forms.

        It keeps those steps. So make it while planning, and it goes when its call does.
        """
        plan = cache(plan)

        def run(x: Array, out: Array) -> None:
            self.execute(plan(form_of(x), form_of(out)), address_of(x), address_of(out))

        return run

    def plan_multiple(
        self, given: ArrayForm, out: ArrayForm, factor: complex | Constant = 1, adds: bool = False
    ) -> Step:
        """out = factor * x, or += with `adds`. A `Constant` has a factor for each column."""
        multiply, cast = self.xp.multiply, partial(self.cast, dtype=out.dtype)
        by = factor.uploaded(self.upload, out.dtype) if isinstance(factor, Constant) else factor

        def write(x: Array, target: Array) -> None:
            if adds:
                target += x if factor == 1 else x * out.dtype.type(by)
            elif factor == 1:
                target[...] = x if given.dtype == out.dtype or not is_bfloat16(x.dtype) else cast(x)
            else:
                multiply(cast(x), by if by is not factor else out.dtype.type(by), out=target)

        return self.on_arrays(write, given, out)

    def plan_joining(self, given: Form, out: ArrayForm) -> Step:
        """Writes a sparse matrix, or parts side by side, each flattened behind its first axis."""

        def write(parts: Any, target: Array) -> None:
            stop = 0
            for part in parts if isinstance(parts, list) else [parts]:
                start, stop = stop, stop + math.prod(part.shape[1:])
                dense = part.toarray() if is_sparse(part) else part.reshape(len(part), -1)
                target[:, start:stop] = self.cast(dense, out.dtype)

        return self.on_arrays(write, given, out)

    def on_contiguous_points(self, plan: Planner, given: ArrayForm, out: ArrayForm) -> Step:
        """For a kernel that reads one point at a time. A back end may first copy them to rows."""
        return plan(given, out)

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

    def _new_kernel(self, table: Table, dtype: DType) -> Kernel:
        keys = ((tier, kind) for tier in self.tiers for kind in type(table).__mro__)
        built = (_builders[key](self, table, dtype) for key in keys if key in _builders)
        return next(filter(None, built))

    def keeps(self, table: Columns) -> bool:
        """Whether the table's entries are stored, and not generated again in each call."""
        return table.stored

    def cast(self, x: Array, dtype: DType) -> Array:
        """`x` in that type, copied only if it has another."""
        if is_bfloat16(x.dtype):
            x = (x.view(np.uint16).astype(np.uint32) << np.uint32(16)).view(np.float32)
        return x.astype(dtype, copy=False)

    def row_chunks(self, rows: int, elements_per_row: int) -> list[slice]:
        step = self.chunk_elements // elements_per_row or 1
        return [slice(first, min(rows, first + step)) for first in range(0, rows, step)]
