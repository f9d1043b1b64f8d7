"""The back end for one CUDA device."""

import importlib
from functools import cache

from fastjl.backends.base import import_kernels
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array
from fastjl.backends.common.forms import ArrayForm, Form, Parts
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.parts import Gathering
from fastjl.backends.cuda.dense.batched import multiply_stacks
from fastjl.backends.steps import Step


@cache
def on_device(device: int) -> "CudaBackend":
    import_kernels("fastjl.backends", "any_")
    import_kernels(__package__)
    return CudaBackend(importlib.import_module("cupy"), device)


class CudaBackend(CudaDevice):
    def multiply_stacks(self, a: Array, b: Array, out: Array, scale: float, adds: bool) -> None:
        multiply_stacks(self.launch, a, b, out, scale, adds)

    def keeps(self, table: tables.Columns) -> bool:
        return table.stored or not isinstance(table, tables.RandomDense)

    def plan_joining(self, given: Form, out: ArrayForm) -> Step:
        if out.dtype.kind == "c" or not (isinstance(given, Parts) and (parts := given.flattened())):
            return super().plan_joining(given, out)
        gather, rows = Gathering(self, parts, out.dtype), out.shape[0]
        return Step(lambda x, out, _work, stream: gather(x, rows, out, 0, stream))
