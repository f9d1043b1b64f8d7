"""Streams, events and graphs. Work runs as late as CUDA's ordering rules allow.

So a missing wait gives a wrong result every time, and not once in a thousand runs.
"""

import itertools
import sys
import threading
import time
from collections import deque

from tests.virtual_gpu import devices
from tests.virtual_gpu.errors import DeviceFault, Status, refuse

_NON_BLOCKING = 1
_PER_THREAD_HANDLE = 2  # 0 and 1 name the legacy stream
RELAXED_CAPTURE = 2

handles = {}
_numbers = itertools.count(16, 16)  # aligned like pointers: torch takes an odd one for an index


def new_handle(thing):
    number = next(_numbers)
    handles[number] = thing
    return number


class Graph:
    def __init__(self, mode):
        self.is_strict, self.is_valid = mode != RELAXED_CAPTURE, True
        self.thread = threading.get_ident()
        self.steps, self.allocations, self.unfreed = [], [], set()

    def launch(self, stream):
        if any(a.is_freed and not a.belongs_to_graph for a in self.allocations):
            raise DeviceFault("the graph uses memory that has been freed")
        if self.unfreed:
            raise DeviceFault("the graph allocates memory and does not free it")
        for step in self.steps:
            stream.submit(step)


class Stream:
    def __init__(self, device, flags=0, priority=0):
        self.device, self.flags, self.priority = device, flags, priority
        self.graph = None
        self._queue, self._started = deque(), 0

    @property
    def is_capturing(self):
        return self.graph is not None

    @property
    def is_idle(self):
        return not self._queue

    def submit(self, work, allocations=()):
        """Queues or captures `work`, which touches those allocations."""
        with devices.lock:
            if self.is_capturing:
                self.graph.steps.append(work)
                self.graph.allocations += allocations
                return
            for other in [stream for stream in _busy if self._is_tied_to(stream)]:
                self.append(other.marker())
            self.append(work)

    def append(self, work):
        with devices.lock:
            self._queue.append(work)
            _busy.add(self)

    def _is_tied_to(self, other):
        """The legacy stream and the blocking ones wait for each other."""
        if other is self or other.device != self.device:
            return False
        both_block = not (self.flags | other.flags) & _NON_BLOCKING
        return both_block and _legacy[self.device] in (self, other)

    def marker(self):
        """A function that runs whatever has been queued up to now."""
        end = self._started + len(self._queue)
        return lambda: self._run_until(end)

    def _run_until(self, end):
        with devices.lock:
            while self._started < end:
                self._started += 1
                self._queue.popleft()()
            if self.is_idle:
                _busy.discard(self)

    def synchronize(self):
        if self.is_capturing:
            self.invalidate_capture()
        with devices.lock:
            self.submit(lambda: None)
            self.marker()()

    def begin_capture(self, mode):
        self.graph = Graph(mode)
        _capturing.add(self)

    def end_capture(self):
        graph, self.graph = self.graph, None
        _capturing.discard(self)
        if not graph.is_valid:
            refuse(Status.CAPTURE_INVALIDATED)
        return graph

    def invalidate_capture(self):
        self.graph.is_valid = False
        refuse(Status.CAPTURE_UNSUPPORTED)


class Event:
    def __init__(self):
        self.time, self.wait = 0.0, lambda: None

    def record(self, stream):
        self.time = None
        stream.submit(lambda: setattr(self, "time", time.perf_counter()))
        self.wait = stream.marker()


_busy, _capturing = set(), set()
_legacy = [Stream(index) for index in range(len(devices.DEVICES))]
_destroyed = []  # handles


def new_stream(device, flags, priority):
    """As the driver does, it reuses the handle of a destroyed stream whose work is done."""
    with devices.lock:
        for handle in reversed(_destroyed.copy()):  # a collection may add one at any time
            if (stream := handles[handle]).is_idle:
                _destroyed.remove(handle)
                # The same object, since the pool still orders this handle's memory by it.
                stream.device, stream.flags, stream.priority = device, flags, priority
                return handle
        return new_handle(Stream(device, flags, priority))


def destroy(handle):
    _destroyed.append(handle)


def named(handle):
    return handles[handle] if handle > _PER_THREAD_HANDLE else _legacy[devices.current.index]


def current():
    return named(sys.modules["cupy"].cuda.get_current_stream().ptr)


def forbid_during_strict_capture():
    """For calls such as cudaMalloc, which spoil a capture in torch's mode."""
    for stream in list(_capturing):
        if stream.graph.is_strict and stream.graph.thread == threading.get_ident():
            stream.invalidate_capture()


def run_everything():
    with devices.lock:
        while _busy:
            next(iter(_busy)).marker()()
