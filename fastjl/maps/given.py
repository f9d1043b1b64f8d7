"""The map that holds another library's linear operator."""

import numpy as np

from fastjl.backends.base import Backend
from fastjl.backends.common.dtypes import Array, ForeignOperator
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.steps import Step
from fastjl.maps.base import DenseMap


class Foreign(DenseMap):
    """It decides which arrays it can take."""

    calls_library = True

    def __init__(self, operator: ForeignOperator) -> None:
        self.operator, (self.m, self.n) = operator, map(int, operator.shape)
        self.is_complex = np.dtype(operator.dtype).kind == "c"

    def plan_dense(self, backend: Backend, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        product = self.operator.rmatmat if adjoint else self.operator.matmat

        def multiply(x: Array, out: Array) -> None:
            out[...] = backend.call_foreign(self.operator, product, backend.cast(x, out.dtype).T).T

        return backend.on_arrays(multiply, given, out)
