"""The two ways in which the virtual GPU objects."""

from enum import IntEnum


class DeviceFault(AssertionError):
    """On hardware this would have been undefined, and probably silent."""


class Status(IntEnum):
    INVALID_VALUE = 1
    OUT_OF_MEMORY = 2
    INVALID_CONFIGURATION = 9
    INVALID_DEVICE = 101
    INVALID_HANDLE = 400
    NOT_READY = 600
    CAPTURE_UNSUPPORTED = 900
    CAPTURE_INVALIDATED = 901


def refuse(status):
    """Fails as CUDA itself would."""
    from cupy_backends.cuda.api.runtime import CUDARuntimeError

    raise CUDARuntimeError(int(status))
