"""Keeps calls safe while their stream is being captured into a CUDA graph.

A graph replays addresses, long after the call that recorded them has returned. So no memory that a
captured call touches may go back to CuPy's pool, which would hand it to the caller's next array.
"""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from fastjl.backends.cuda.common import memory

# Tables and results that some graph may use. Nothing tells us when a graph is destroyed.
_held: dict[int, object] = {}


def is_active(cupy: ModuleType) -> bool:
    stream = cupy.cuda.get_current_stream()
    return bool(stream.ptr) and bool(stream.is_capturing())  # stream 0 cannot be captured


def refusal(reason: str) -> RuntimeError:
    return RuntimeError(f"this call cannot be captured in a CUDA graph: {reason}")


def hold_for_good(thing: object) -> None:
    _held[id(thing)] = thing


class _Lease:
    """Owned by a work array, so that its finaliser frees the array's memory."""


@contextmanager
def work_arrays_in_the_graph(cupy: ModuleType) -> Iterator[None]:
    """Records CuPy's allocations as steps of the graph, which then owns their memory.

    Unlike cudaMalloc, this is allowed in every capture mode. No such array may outlive the block.
    """
    if memory.work_arrays_are_lent():  # by torch, whose allocator knows about graphs
        yield
        return
    runtime, stream, releases = cupy.cuda.runtime, cupy.cuda.get_current_stream().ptr, []

    def lend(size: int) -> tuple[int, object]:
        if not cupy.cuda.Device().attributes.get("MemoryPoolsSupported"):
            raise refusal("it needs a work array, and this device has no cudaMallocAsync")
        lease, pointer = _Lease(), runtime.mallocAsync(size, stream)
        releases.append(weakref.finalize(lease, runtime.freeAsync, pointer, stream))
        return pointer, lease

    try:
        with memory.work_arrays_from(cupy, lend):
            yield
    finally:
        for release in releases:  # a traceback may still hold the arrays
            release()
