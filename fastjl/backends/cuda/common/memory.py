"""Chooses the allocator. Work arrays may come from torch or a CUDA graph, but tables never do.

Such memory belongs to a graph or to one stream, and tables outlive both.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import ModuleType
from typing import Any


class _Thread(threading.local):
    displaced_allocator: Any = None


_thread = _Thread()


def work_arrays_are_lent() -> bool:
    return _thread.displaced_allocator is not None


@contextmanager
def work_arrays_from(cupy: ModuleType, lend: Callable[[int], tuple[int, object]]) -> Iterator[None]:
    """Routes CuPy's allocations to lend(size), which returns an address and its owner."""
    cuda, outer = cupy.cuda, _thread.displaced_allocator

    def allocate(size: int) -> Any:
        address, owner = lend(max(size, 1))
        return cuda.MemoryPointer(cuda.UnownedMemory(address, size, owner, cuda.Device().id), 0)

    _thread.displaced_allocator = outer or cuda.get_allocator()
    try:
        with cuda.using_allocator(allocate):
            yield
    finally:
        _thread.displaced_allocator = outer


def lasting_arrays(cupy: ModuleType) -> AbstractContextManager[None]:
    allocator = _thread.displaced_allocator
    return cupy.cuda.using_allocator(allocator) if allocator else nullcontext()
