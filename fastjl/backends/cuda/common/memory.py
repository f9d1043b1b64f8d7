"""Where a call's arrays come from. Work arrays may be another library's, but tables never are.

Such memory may belong to a CUDA graph, or to the stream that asked for it, and tables outlive both.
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
    """lend(size) gives an address, and an object that keeps it valid for as long as it lives."""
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
