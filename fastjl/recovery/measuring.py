"""The linear maps of a recovery problem, whose signal may be known to be real."""

import math
from dataclasses import dataclass
from functools import cached_property

from fastjl.backends.base import Backend
from fastjl.backends.common.dtypes import Array
from fastjl.operators.operator import Operator
from fastjl.streams import Stream


def norm(v: Array) -> float:
    squares = (v.real * v.real).sum() + ((v.imag * v.imag).sum() if v.dtype.kind == "c" else 0)
    return math.sqrt(float(squares))


@dataclass(frozen=True)
class Measuring:
    """From a signal to its measurements, and from coefficients to a signal."""

    backend: Backend
    A: Operator
    dictionary: Operator | None
    is_real: bool  # the signal

    def forward(self, x: Array) -> Array:
        return self.A.matvec(x)

    def adjoint(self, u: Array) -> Array:
        return self._real_if_known(self._A_adjoint.matvec(u))

    def signal(self, z: Array) -> Array:
        return z if self.dictionary is None else self._real_if_known(self.dictionary.matvec(z))

    def signal_adjoint(self, x: Array) -> Array:
        return x if self._dictionary_adjoint is None else self._dictionary_adjoint.matvec(x)

    def random_signal(self, stream: Stream) -> Array:
        n = self.A.shape[1]
        values = stream.normals(range(n if self.is_real else 2 * n))
        return self.backend.upload(values if self.is_real else values.view(complex))

    # `rmatvec` would make these anew in each step of the solver.
    @cached_property
    def _A_adjoint(self) -> Operator:
        return self.A.H

    @cached_property
    def _dictionary_adjoint(self) -> Operator | None:
        return None if self.dictionary is None else self.dictionary.H

    def _real_if_known(self, x: Array) -> Array:
        return x.real if self.is_real else x
