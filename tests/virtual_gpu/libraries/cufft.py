"""cuFFT, in place of cupy.cuda.cufft. Only one-dimensional plans exist."""

import sys
import threading

import numpy as np
import scipy.fft

from tests.virtual_gpu import streams
from tests.virtual_gpu.errors import DeviceFault
from tests.virtual_gpu.libraries.calls import Call

CUFFT_FORWARD, CUFFT_INVERSE = -1, 1
CUFFT_C2C, CUFFT_R2C, CUFFT_C2R = 0x29, 0x2A, 0x2C
CUFFT_Z2Z, CUFFT_D2Z, CUFFT_Z2D = 0x69, 0x6A, 0x6C
_DTYPES = {
    CUFFT_C2C: "FF",
    CUFFT_R2C: "fF",
    CUFFT_C2R: "Ff",
    CUFFT_Z2Z: "DD",
    CUFFT_D2Z: "dD",
    CUFFT_Z2D: "Dd",
}


def getVersion():
    return 12000


_current = threading.local()


def get_current_plan():
    return getattr(_current, "plan", None)


class PlanNd:
    pass


class Plan1d:
    """Has one work area, so its uses must run in the order in which they were queued."""

    gpus = work_area = None

    def __init__(self, nx, fft_type, batch, *, devices=None):
        streams.forbid_during_strict_capture()  # planning allocates
        self.nx, self.fft_type, self.batch = nx, fft_type, batch
        self._given, self._result = _DTYPES[fft_type]
        self._queued = self._finished = 0

    @classmethod
    def _create(cls, *arguments, **options):  # how CuPy makes its own plans from 14.3
        return cls(*arguments, **options)

    def __enter__(self):
        _current.plan = self

    def __exit__(self, *_):
        _current.plan = None

    def _length(self, dtype):
        is_half_spectrum = dtype in "FD" and self._given != self._result
        return self.nx // 2 + 1 if is_half_spectrum else self.nx

    def get_output_array(self, a):
        return sys.modules["cupy"].empty((*a.shape[:-1], self._length(self._result)), self._result)

    def fft(self, a, out, direction):
        call, turn = Call("cuFFT", can_be_captured=True), self._queued
        self._queued += 1
        x, y = (
            call.array(array.data.ptr, dtype, (self.batch, self._length(dtype)))
            for array, dtype in ((a, self._given), (out, self._result))
        )

        def transform():
            overtakes, self._finished = turn > self._finished, self._finished + 1
            if overtakes:
                raise DeviceFault("two streams use one cuFFT plan's work area at once")
            y[...] = self._transformed(x, direction)
            if self._result in "fd":  # cuFFT may overwrite the input of these
                x[...] = np.nan

        call.queue(transform)

    def _transformed(self, x, direction):
        if self._given in "fd":
            return scipy.fft.rfft(x)
        if self._result in "fd":
            return scipy.fft.irfft(x, self.nx, norm="forward")
        return scipy.fft.fft(x) if direction == CUFFT_FORWARD else scipy.fft.ifft(x, norm="forward")
