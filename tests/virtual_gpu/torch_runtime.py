"""The CUDA runtime under PyTorch's CUDA build. The functions have the C names and arguments.

torch links the runtime dynamically, so a library that is loaded first takes its place. Tensors, the
allocator, streams, graphs and autograd's threads are then torch's own.
"""

import ctypes
import os
import sys
import threading
import traceback
from ctypes import c_char, c_int, c_long, c_size_t
from functools import cache

from tests.virtual_gpu import build, devices, log, memory, patching, runtime, streams
from tests.virtual_gpu.errors import Status

_SOURCE = """
extern "C" {
int closed, has_context[8];
long (*hook)(const char*, long*);

// torch asks the driver's library these two, so this library also bears that one's name.
int cuDevicePrimaryCtxGetState(int device, unsigned* flags, int* active) {
  *flags = 0, *active = has_context[device];
  return 0;
}
int cuCtxGetCurrent(void** context) { *context = has_context; return 0; }

// These run in every call, so they must cost no more than CUDA's own when host time is measured.
static thread_local int last_error;
int cudaPeekAtLastError() { return last_error; }
int cudaGetLastError() { const int error = last_error; last_error = 0; return error; }
int __cudaPushCallConfiguration() { return 0; }
int __cudaPopCallConfiguration() { return 0; }
int __cudaGetKernel() { return 0; }

#define FORWARD(name, when_closed)                                       \\
  int name(long a, long b, long c, long d, long e) {                     \\
    if (closed) return when_closed, 0;                                   \\
    long arguments[] = {a, b, c, d, e};                                  \\
    const int status = hook(#name, arguments);                           \\
    return status ? last_error = status : 0;                             \\
  }
"""
# What a query answers while the GPU is stubbed: device 0, and no capture.
_WHEN_CLOSED = {
    "cudaGetDevice": "*(int*)a = 0",
    "cudaStreamIsCapturing": "*(int*)b = 0",
    "cudaStreamGetCaptureInfo": "*(int*)b = 0",
}
_UNKNOWN_ERROR = 999


class _Properties(ctypes.Structure):
    """The start of CUDA 13's cudaDeviceProp."""

    _fields_ = (
        ("name", c_char * 284),  # with the identifiers that follow it
        ("totalGlobalMem", c_size_t),
        ("sharedMemPerBlock", c_size_t),
        ("regsPerBlock", c_int),
        ("warpSize", c_int),
        ("memPitch", c_size_t),
        ("maxThreadsPerBlock", c_int),
        ("maxThreadsDim", c_int * 3),
        ("maxGridSize", c_int * 3),
        ("totalConstMem", c_size_t),
        ("major", c_int),
        ("minor", c_int),
        ("textureAlignments", c_size_t * 2),
        ("multiProcessorCount", c_int),
    )


class _CaptureMode(threading.local):
    value = 0


_capture_mode = _CaptureMode()


def _put(address, value, kind=c_long):
    if address:
        kind.from_address(address).value = value


def _int(argument):
    """The upper half of a register that holds an int is undefined."""
    return c_int(argument).value


def _nothing(*_):
    return None


cudaEventDestroy = cudaGraphDestroy = cudaGraphExecDestroy = _nothing


# Devices


def _use(device):
    """As on hardware, a device has a context only once it has been used."""
    (c_int * 8).in_dll(install(), "has_context")[device] = 1


def cudaGetDeviceCount(count, *_):
    _put(count, len(devices.DEVICES), c_int)


def cudaDriverGetVersion(version, *_):
    _put(version, runtime.driverGetVersion(), c_int)


def cudaGetDevice(device, *_):
    _put(device, runtime.getDevice(), c_int)


def cudaSetDevice(device, *_):
    runtime.setDevice(_int(device))
    _use(_int(device))


def cudaGetDeviceProperties(address, device, *_):
    properties, device = _Properties.from_address(address), _int(device)
    for name, value in runtime.getDeviceProperties(device).items():
        setattr(properties, name, value)
    properties.multiProcessorCount = devices.DEVICES[device].multiprocessors


def cudaDeviceCanAccessPeer(can, *_):
    _put(can, 0, c_int)


def cudaDeviceSynchronize(*_):
    runtime.deviceSynchronize()


def cudaLaunchKernel(*_):
    raise NotImplementedError("torch's own kernels are machine code; see torch_kernels.py")


__cudaLaunchKernel = cudaLaunchKernelExC = cudaLaunchKernel


# Memory


def cudaMalloc(pointer, size, *_):
    _use(runtime.getDevice())
    if _capture_mode.value != streams.RELAXED_CAPTURE:
        streams.forbid_during_strict_capture()
    _put(pointer, memory.on_device.add(memory.new_pages(size)).begin)


def cudaFree(pointer, *_):
    runtime.free(pointer)


def cudaPointerGetAttributes(attributes, pointer, *_):
    _put(attributes, runtime.pointerGetMemoryType(pointer), c_int)  # its first field


def cudaMemGetInfo(free, total, *_):
    for address, value in zip((free, total), runtime.memGetInfo(), strict=True):
        _put(address, value)


def cudaMemcpyAsync(target, source, size, kind, stream):
    runtime.memcpyAsync(target, source, size, _int(kind), stream)


def cudaMemsetAsync(target, value, size, stream, *_):
    runtime.memsetAsync(target, _int(value), size, stream)


# Streams and events


def cudaDeviceGetStreamPriorityRange(least, greatest, *_):
    _put(least, 0, c_int)
    _put(greatest, -5, c_int)


def cudaStreamCreateWithPriority(stream, flags, priority, *_):
    _put(stream, runtime.streamCreate(_int(flags), _int(priority)))


def cudaStreamSynchronize(stream, *_):
    runtime.streamSynchronize(stream)


def cudaStreamQuery(stream, *_):
    return runtime.streamQuery(stream)


def cudaStreamWaitEvent(stream, event, *_):
    runtime.streamWaitEvent(stream, event)


def cudaEventCreateWithFlags(event, *_):
    _put(event, runtime.eventCreate())


def cudaEventRecord(event, stream, *_):
    runtime.eventRecord(event, stream)


cudaEventRecordWithFlags = cudaEventRecord


def cudaEventQuery(event, *_):
    return runtime.eventQuery(event)


def cudaEventSynchronize(event, *_):
    runtime.eventSynchronize(event)


# Graphs


def cudaStreamIsCapturing(stream, status, *_):
    _put(status, runtime.streamIsCapturing(stream), c_int)


def cudaStreamGetCaptureInfo(stream, status, identity, graph, *_):
    cudaStreamIsCapturing(stream, status)
    if captured := streams.named(stream).graph:
        _put(identity, id(captured))
        _put(graph, id(captured))


def cudaThreadExchangeStreamCaptureMode(address, *_):
    mode = c_int.from_address(address)
    mode.value, _capture_mode.value = _capture_mode.value, mode.value


def cudaStreamBeginCapture(stream, mode, *_):
    runtime.streamBeginCapture(stream, _int(mode))


def cudaStreamEndCapture(stream, graph, *_):
    _put(graph, runtime.streamEndCapture(stream))


def cudaGraphGetNodes(graph, _nodes, count, *_):
    _put(count, len(streams.handles[graph].steps))


def cudaGraphInstantiateWithFlags(executable, graph, *_):
    _put(executable, runtime.graphInstantiate(graph))


def cudaGraphLaunch(graph, stream, *_):
    runtime.graphLaunch(graph, stream)


@ctypes.CFUNCTYPE(c_long, ctypes.c_char_p, ctypes.POINTER(c_long))
def _hook(name, arguments):
    """An exception cannot pass through torch, which raises one of its own for the status."""
    log.note_call(name.decode())
    try:
        return globals()[name.decode()](*arguments[:5]) or 0
    except Exception as error:
        status = getattr(error, "status", _UNKNOWN_ERROR)
        if status != Status.OUT_OF_MEMORY:
            traceback.print_exc()
        return status


@cache
def install():
    """Makes torch find the virtual devices once it is imported. This cannot be undone."""
    if "torch" in sys.modules:
        raise RuntimeError("the virtual GPU must be installed before torch is imported")
    names = [name for name in globals() if name.lstrip("_").startswith("cuda")]
    lines = (f"FORWARD({name}, {_WHEN_CLOSED.get(name, '(void)0')})\n" for name in names)
    library = build.library("".join([_SOURCE, *lines, "}"]), "-O1", "-Wl,-soname,libcuda.so.1")
    ctypes.CDLL(library._name, os.RTLD_GLOBAL)
    ctypes.c_void_p.in_dll(library, "hook").value = ctypes.cast(_hook, ctypes.c_void_p).value
    patching.add_switch(c_int.in_dll(library, "closed"))
    return library
