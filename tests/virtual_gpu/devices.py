"""The virtual devices, their limits, and which one each thread is using."""

import threading
from dataclasses import dataclass

KB = 1024
MOST_THREADS_PER_BLOCK = 1024
MOST_BLOCK = (1024, 1024, 64)
MOST_GRID = (2**31 - 1, 65535, 65535)
MOST_ARGUMENT_BYTES = 4 * KB  # before CUDA 12.1, and on older drivers
SHARED_WITHOUT_OPT_IN = 48 * KB
REGISTERS, RESIDENT_THREADS = 65536, 2048  # per multiprocessor
MEMORY_BYTES = 8 * 2**30


@dataclass(frozen=True)
class Specification:
    architecture: int
    multiprocessors: int
    shared_with_opt_in: int

    def blocks_with(self, shared_bytes):
        """How many fit a multiprocessor. From sm_80, CUDA reserves 1 KB for each."""
        reserved = KB if self.architecture >= 80 else 0
        return (self.shared_with_opt_in + reserved) // max(1, shared_bytes + reserved)

    def attribute(self, code):
        """By the numbers of cudaDeviceAttr. Features that are not listed are absent."""
        known = {
            1: MOST_THREADS_PER_BLOCK,
            **dict(zip((2, 3, 4, 5, 6, 7), MOST_BLOCK + MOST_GRID, strict=True)),
            8: SHARED_WITHOUT_OPT_IN,
            10: 32,  # warp size
            16: self.multiprocessors,
            75: self.architecture // 10,
            76: self.architecture % 10,
            97: self.shared_with_opt_in,
            115: 1,  # cudaMallocAsync works
        }
        return known.get(code, 0)


# On the small ones a block takes many steps even on a short input. The others split work as an
# A100 and an H100 would, or have the least shared memory of any device.
SMALL, SECOND_SMALL, LIKE_A100, LIKE_H100, LITTLE_SHARED = range(5)
DEVICES = (
    Specification(80, 4, 163 * KB),
    Specification(80, 4, 163 * KB),
    Specification(80, 108, 163 * KB),
    Specification(90, 132, 227 * KB),
    Specification(75, 4, 64 * KB),
)


class _Current(threading.local):
    index = 0


current = _Current()
lock = threading.RLock()  # over all state of all devices
