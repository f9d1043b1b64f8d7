"""Device memory: host pages, and a record of which bytes are allocated on which device."""

import bisect
import ctypes
import mmap
from dataclasses import dataclass

from tests.virtual_gpu import devices
from tests.virtual_gpu.errors import DeviceFault, Status, refuse

_MOST_POISONED = 2**26  # larger arrays may stay untouched, and so cost no memory


@dataclass(eq=False)
class Allocation:
    begin: int
    size: int
    device: int
    pages: object  # the mapping, which must outlive the allocation
    is_freed: bool = False
    belongs_to_graph: bool = False
    listed: frozenset = (
        frozenset()
    )  # the allocations whose addresses a kernel has stored in this one

    @property
    def end(self):
        return self.begin + self.size

    def poison(self):
        """All ones are NaN in every float type, so a read of them shows in the result."""
        if self.size <= _MOST_POISONED:
            ctypes.memset(self.begin, 0xFF, self.size)


class Registry:
    """Live allocations, by address."""

    def __init__(self):
        self._starts, self._by_start = [], {}

    def add(self, allocation):
        with devices.lock:
            self._by_start[allocation.begin] = allocation
            bisect.insort(self._starts, allocation.begin)
        return allocation

    def remove(self, begin):
        with devices.lock:
            del self._starts[bisect.bisect_left(self._starts, begin)]
            return self._by_start.pop(begin)

    def total_bytes(self):
        return sum(allocation.size for allocation in self._by_start.values())

    def find(self, address):
        with devices.lock:
            position = bisect.bisect(self._starts, address)
            found = self._by_start[self._starts[position - 1]] if position else None
        return found if found and address < found.end else None


on_device = Registry()  # what kernels and copies may touch
pinned = Registry()


def new_pages(size):
    if size > devices.MEMORY_BYTES:
        refuse(Status.OUT_OF_MEMORY)
    pages = mmap.mmap(-1, size + mmap.PAGESIZE, mmap.MAP_PRIVATE)
    begin = ctypes.addressof(ctypes.c_char.from_buffer(pages))
    allocation = Allocation(begin, size, devices.current.index, pages)
    allocation.poison()
    return allocation


def holding(address, size):
    """The allocation that holds all of those bytes."""
    allocation = on_device.find(address)
    if allocation is None or address + size > allocation.end:
        raise DeviceFault(f"{size} bytes at {address:#x} are not within one device allocation")
    return allocation
