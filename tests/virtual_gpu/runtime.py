"""The CUDA runtime. The functions have the names and arguments of CuPy's bindings."""

import ctypes

from tests.virtual_gpu import devices, log, memory, pool, streams
from tests.virtual_gpu.errors import DeviceFault, Status, refuse
from tests.virtual_gpu.streams import handles, named, new_handle

_UNREGISTERED, _HOST, _DEVICE = range(3)  # cudaMemoryType
_COPY_DEVICE_TO_DEVICE, _COPY_INFERRED = 3, 4  # cudaMemcpyKind


def _nothing(*_):
    return None


_ensure_context = _deviceEnsurePeerAccess = _nothing
eventDestroy = graphDestroy = graphExecDestroy = graphUpload = _nothing
profilerStart = profilerStop = _nothing


# Devices


def getDevice():
    return devices.current.index


def setDevice(index):
    if not 0 <= index < len(devices.DEVICES):
        refuse(Status.INVALID_DEVICE)
    devices.current.index = index


def getDeviceCount():
    return len(devices.DEVICES)


def driverGetVersion():
    from cupy_backends.cuda.api.driver import get_build_version

    return get_build_version()


runtimeGetVersion = driverGetVersion


def deviceGetAttribute(attribute, device):
    return devices.DEVICES[device].attribute(attribute)


def getDeviceProperties(device):
    major, minor = divmod(devices.DEVICES[device].architecture, 10)
    sizes = {"totalGlobalMem": devices.MEMORY_BYTES, "warpSize": 32}
    sizes["maxThreadsPerBlock"] = devices.MOST_THREADS_PER_BLOCK
    return {"name": b"Virtual GPU", "major": major, "minor": minor, **sizes}


def deviceCanAccessPeer(device, peer):
    return 0


def deviceSynchronize():
    streams.forbid_during_strict_capture()
    streams.run_everything()


# Streams, events and graphs


def streamCreate(flags=0, priority=0):
    return streams.new_stream(getDevice(), flags, priority)


streamCreateWithFlags = streamCreateWithPriority = streamCreate
streamDestroy = streams.destroy


def streamGetFlags(stream):
    return named(stream).flags


def streamGetPriority(stream):
    return named(stream).priority


def streamSynchronize(stream):
    named(stream).synchronize()


def streamQuery(stream):
    return 0 if named(stream).is_idle else Status.NOT_READY


def streamWaitEvent(stream, event, flags=None):
    named(stream).submit(handles[event].wait)


def eventCreate(flags=0):
    return new_handle(streams.Event())


eventCreateWithFlags = eventCreate


def eventRecord(event, stream):
    handles[event].record(named(stream))


def eventSynchronize(event):
    handles[event].wait()


def eventQuery(event):
    return Status.NOT_READY if handles[event].time is None else 0


def eventElapsedTime(start, end):
    return 1000 * (handles[end].time - handles[start].time)


def streamIsCapturing(stream):
    return named(stream).is_capturing


def streamBeginCapture(stream, mode=None):
    named(stream).begin_capture(streams.RELAXED_CAPTURE if mode is None else mode)


def streamEndCapture(stream):
    return new_handle(named(stream).end_capture())


def graphInstantiate(graph):
    return graph


def graphLaunch(graph, stream):
    pool.collect()
    handles[graph].launch(named(stream))


# Memory


def memGetInfo():
    return devices.MEMORY_BYTES, devices.MEMORY_BYTES


def malloc(size):
    streams.forbid_during_strict_capture()
    return memory.on_device.add(memory.new_pages(size)).begin


def free(pointer):
    deviceSynchronize()
    if memory.on_device.find(pointer):  # and not one of the pool's chunks
        memory.on_device.remove(pointer).is_freed = True


def mallocAsync(size, stream):
    allocation, graph = memory.on_device.add(memory.new_pages(size)), named(stream).graph
    if graph:
        allocation.belongs_to_graph = True
        graph.unfreed.add(allocation)
    return allocation.begin


def freeAsync(pointer, stream):
    allocation, graph = memory.on_device.remove(pointer), named(stream).graph
    if allocation.belongs_to_graph != bool(graph):
        raise DeviceFault("memory was allocated and freed on different sides of a capture")
    if graph:
        graph.unfreed.remove(allocation)
    allocation.is_freed = True
    named(stream).submit(allocation.poison)


def hostAlloc(size, flags):
    streams.forbid_during_strict_capture()
    return memory.pinned.add(memory.new_pages(size)).begin


def freeHost(pointer):
    streams.run_everything()
    memory.pinned.remove(pointer)


def pointerGetMemoryType(pointer):
    if memory.on_device.find(pointer):
        return _DEVICE
    return _HOST if memory.pinned.find(pointer) else _UNREGISTERED


def pointerGetAttributes(pointer):
    from cupy_backends.cuda.api.runtime import PointerAttributes

    kind = pointerGetMemoryType(pointer)
    if kind == _DEVICE:
        return PointerAttributes(memory.on_device.find(pointer).device, pointer, 0, kind)
    return PointerAttributes(0 if kind == _HOST else -2, pointer * (kind == _HOST), pointer, kind)


def memcpyAsync(target, source, size, kind, stream):
    if size == 0:
        return
    to, origin = pointerGetMemoryType(target), pointerGetMemoryType(source)
    if kind not in (_COPY_INFERRED, (to == _DEVICE) + 2 * (origin == _DEVICE)):
        refuse(Status.INVALID_VALUE)
    if to != origin:
        log.note_call("host copy")
    ends = (target, to), (source, origin)
    touched = [memory.holding(pointer, size) for pointer, place in ends if place == _DEVICE]
    if origin == _UNREGISTERED:  # such memory is copied aside before the call returns
        source = ctypes.string_at(source, size)
    if to == _UNREGISTERED:  # and a copy to it is done by then
        streamSynchronize(stream)
        ctypes.memmove(target, source, size)
    else:
        named(stream).submit(lambda: ctypes.memmove(target, source, size), touched)


def memcpy(target, source, size, kind):
    memcpyAsync(target, source, size, kind, 0)
    streamSynchronize(0)


def memcpyPeerAsync(target, target_device, source, source_device, size, stream=0):
    memcpyAsync(target, source, size, _COPY_DEVICE_TO_DEVICE, stream)


memcpyPeer = memcpyPeerAsync


def memsetAsync(target, value, size, stream=0):
    touched = [memory.holding(target, size)]
    named(stream).submit(lambda: ctypes.memset(target, value, size), touched)


memset = memsetAsync
