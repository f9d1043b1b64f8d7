"""cuFFT, with plans that no two streams share."""

import importlib
import threading
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from types import ModuleType
from typing import Any

from fastjl.backends.common.dtypes import Array
from fastjl.backends.cuda.common import libraries

_PLANS_PER_THREAD = 16  # as in CuPy's own cache
_PLAN_TYPES = {  # in single and in double precision
    "fft": ("C2C", "Z2Z"),
    "ifft": ("C2C", "Z2Z"),
    "rfft": ("R2C", "D2Z"),
    "irfft": ("C2R", "Z2D"),
}


class Transforms(threading.local):
    """Runs cuFFT with separate plans for each stream and each thread.

    A plan has one work area, so two streams must not share it. Up to CuPy 14.2, CuPy's own cache
    lets them. A plan is not thread-safe either.
    """

    def __init__(self, cupy: ModuleType) -> None:
        self._cupy = cupy
        self._plan = lru_cache(_PLANS_PER_THREAD)(self._new_plan)

    def __call__(self, name: str, x: Array, size: int, norm: str) -> Array:
        callers_plan = self._cufft.get_current_plan()
        try:
            if callers_plan is not None:  # or CuPy would use it, whatever its size
                callers_plan.__exit__(None, None, None)
            with self._plan_for(name, x, size):  # cupyx's real transforms ignore a `plan` argument
                return getattr(self._cupy.fft, name)(x, n=size, norm=norm)
        finally:
            if callers_plan is not None:
                callers_plan.__enter__()

    def _plan_for(self, name: str, x: Array, size: int) -> AbstractContextManager[object]:
        if libraries.version_of(self._cupy) >= (14, 3):
            return nullcontext()
        plan_type = _PLAN_TYPES[name][x.dtype.char in "dD"]
        return self._plan(size, plan_type, x.shape[0], self._cupy.cuda.get_current_stream().ptr)[0]

    @property
    def _cufft(self) -> ModuleType:
        return importlib.import_module("cupy.cuda.cufft")

    def _new_plan(self, size: int, plan_type: str, rows: int, _address: int) -> tuple[Any, Any]:
        """The plan and its stream. Holding the stream keeps a new one from reusing its address."""
        plan = self._cufft.Plan1d(size, getattr(self._cufft, f"CUFFT_{plan_type}"), rows)
        return plan, self._cupy.cuda.get_current_stream()
