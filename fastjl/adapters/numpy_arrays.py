"""Describes and allocates NumPy arrays."""

from operator import attrgetter
from typing import Any

import numpy as np

from fastjl.adapters.library_arrays import LibraryRunner
from fastjl.backends.common.forms import host_address
from fastjl.backends.cpu.numpy_backend import work_array
from fastjl.operators.calls import Call

_key_of_out = attrgetter("shape", "strides", "dtype", "flags.num", "__class__")


class NumpyRunner(LibraryRunner):
    xp, alignment = np, 0

    def __init__(self) -> None:
        self.key_of = attrgetter("shape", "strides", "dtype")
        self.key_in_place = attrgetter("flags.num")
        self.address_of = self.target_of = host_address

    def key_of_out(self, out: Any) -> object:
        return _key_of_out(out) if isinstance(out, np.ndarray) else type(out)

    def work_array(self, call: Call) -> tuple[int, object]:
        return work_array(call.work_bytes)


ADAPTER = NumpyRunner()
