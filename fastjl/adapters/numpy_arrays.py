"""Describes and allocates NumPy arrays."""

from collections.abc import Callable, Hashable
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from fastjl.adapters.library_arrays import LibraryRunner
from fastjl.backends.base import Backend
from fastjl.backends.common.dtypes import Array
from fastjl.backends.common.forms import ArrayForm, host_address
from fastjl.backends.cpu.numpy_backend import work_array
from fastjl.operators.calls import Call

_key_of_out = attrgetter("shape", "strides", "dtype", "flags.num", "__class__")


class NumpyRunner(LibraryRunner):
    xp = np

    def __init__(self) -> None:
        self.key_of = attrgetter("shape", "strides", "dtype")
        self.address_of = self.target_of = host_address

    def key_of_out(self, out: Any) -> Hashable:
        return _key_of_out(out) if isinstance(out, np.ndarray) else type(out)

    def allocator(self, backend: Backend, form: ArrayForm) -> Callable[[], Array]:
        return self.in_order_of(form, partial(np.empty, dtype=form.dtype))

    def work_array(self, call: Call) -> tuple[int, object]:
        return work_array(call.work_bytes)


ADAPTER = NumpyRunner()
