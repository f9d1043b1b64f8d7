"""The NumPy back end: plain NumPy and SciPy, and the definition that the others are checked by."""

import ctypes
import importlib
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.base import Backend, Result, import_kernels
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array, ForeignOperator, SparseArray
from fastjl.backends.common.forms import ArrayForm, Form, SparseForm, host_address
from fastjl.backends.cpu import numpy_sparse_input, threads
from fastjl.backends.steps import WORK_ALIGNMENT, Step


def work_array(size: int) -> tuple[int, object]:
    """Its address and its owner."""
    address = host_address(owner := np.empty(size + WORK_ALIGNMENT, np.uint8))
    return address + -address % WORK_ALIGNMENT, owner


class NumpyBackend(Backend):
    name, xp = "numpy", np
    tiers: tuple[str, ...] = "numpy", "any"
    chunk_elements = 2**21

    def __init__(self) -> None:
        import_kernels("fastjl.backends", "any_")
        import_kernels(__package__, "numpy_")

    def run(
        self, function: Callable[..., Result], *arguments: object, reading: object = None
    ) -> Result:
        with np.errstate(all="ignore"):  # NaN and infinity pass quietly, as in the kernels
            return function(*arguments)

    def execute(self, step: Step, x: Any, out: int) -> None:
        work, _owner = work_array(step.work_bytes) if step.work_bytes else (0, None)
        step.run(x, out, work, None)

    def _viewer(self, form: ArrayForm) -> Callable[[int], Array]:
        (shape, strides, dtype, _), first = form, form.extent.start
        memory: Any = (ctypes.c_char * (1 << (len(form.extent) - 1).bit_length())).from_address
        return lambda address: np.ndarray(shape, dtype, memory(address + first), -first, strides)

    def plan_joining(self, given: Form, out: ArrayForm) -> Step:
        if isinstance(given, SparseForm):
            return self.on_arrays(lambda x, target: x.toarray(out=target), given, out)
        return super().plan_joining(given, out)

    def upload(self, values: NDArray[Any]) -> Array:
        return values

    def multiply_sparse(self, table: tables.Table, x: SparseArray, out: Array) -> bool:
        return numpy_sparse_input.multiply(table, x, out)

    def call_foreign(
        self, operator: ForeignOperator, product: Callable[[Array], Array], columns: Array
    ) -> Array:
        if any(kind.__module__.startswith("cupyx.") for kind in type(operator).__mro__):
            return product(importlib.import_module("cupy").array(columns)).get()  # for `to_dense`
        return product(np.array(columns))

    def seconds(self, call: Callable[[], object], repeats: int) -> float:
        start = time.perf_counter()
        for _ in range(repeats):
            call()
        return (time.perf_counter() - start) / repeats

    def fft(self, name: str, x: Array, size: int, norm: str = "backward") -> Array:
        import scipy.fft

        return getattr(scipy.fft, name)(x, n=size, norm=norm, workers=threads.count)

    def multiply_stacks(self, a: Array, b: Array, out: Array, scale: float, adds: bool) -> None:
        out[...] = scale * (a @ b) + (out if adds else 0)
