"""CuPy's own memory pool, watched so that each array has exact bounds and a lifetime."""

import queue
import weakref

from tests.virtual_gpu import devices, memory, streams

_GAP = 256  # after each array, so that an overrun cannot land in the next

# An array can die in the middle of any operation, so the registry learns of it a little later.
_dead = queue.SimpleQueue()


class _Lease:
    """Lives as long as an array does."""


def watch(cupy):
    chunks, kept = memory.Registry(), []

    def grow(size):
        pointer = cupy.cuda.MemoryPointer(cupy.cuda.Memory(size), 0)
        chunks.add(memory.on_device.remove(pointer.ptr))
        kept.append(pointer)  # the pool never shrinks, so no address is used for two chunks
        return pointer

    pool = cupy.cuda.MemoryPool(grow)

    def allocate(size):
        collect()
        if size == 0:
            return pool.malloc(0)
        piece, lease, device = pool.malloc(size + _GAP), _Lease(), devices.current.index
        allocation = memory.Allocation(piece.ptr, size, device, chunks.find(piece.ptr).pages)
        memory.on_device.add(allocation)
        weakref.finalize(lease, _dead.put, (allocation, streams.current(), piece)).atexit = False
        return cupy.cuda.MemoryPointer(cupy.cuda.UnownedMemory(piece.ptr, size, lease, device), 0)

    cupy.cuda.set_allocator(allocate)


def collect():
    """Hands dead arrays' memory back to the pool, which reuses it in their stream's order."""
    with devices.lock:
        while not _dead.empty():
            allocation, stream, _piece = _dead.get()
            memory.on_device.remove(allocation.begin).is_freed = True
            if not stream.is_capturing:
                stream.append(allocation.poison)
