"""A strict stand-in for CuPy with two devices. Kernels run under the shim.

It offers only names that CuPy has, and is stricter where CuPy would be silently wrong or slow.
"""

import operator
import sys
import threading
import time
from collections import Counter
from contextlib import contextmanager
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.fft
import scipy.sparse

from tests.cuda import shim

DEVICES = 2
settings = SimpleNamespace(mode="plain", edit=lambda source: source, multiprocessors=2)
events = Counter()  # uploads, downloads and synchronisations
launches = []


class _Current(threading.local):
    device = 0

    def __init__(self):
        self.streams = {}


_current = _Current()


def _unwrap(value):
    if isinstance(value, ndarray):
        if value._device != _current.device:
            raise ValueError(f"an array of device {value._device} used on {_current.device}")
        return value._host
    if isinstance(value, np.ndarray | list):
        raise TypeError("a host operand was mixed with device operands")
    return tuple(map(_unwrap, value)) if isinstance(value, tuple) else value


def _computing(function):
    def call(*arguments, **options):
        with np.errstate(all="ignore"):
            given = {name: _unwrap(value) for name, value in options.items()}
            result = function(*map(_unwrap, arguments), **given)
        return ndarray(np.asarray(result), _current.device)

    return call


def _viewing(function):
    """Needs no current device, unless it turns out to copy."""

    def call(array, *arguments):
        result = function(array._host, *map(_unwrap, arguments))
        if (
            not isinstance(result, np.generic)
            and result.size
            and not np.may_share_memory(result, array._host)
        ):
            _unwrap(array)
        return ndarray(np.asarray(result), array._device)

    return call


class ndarray:
    __array_priority__ = 100

    def __init__(self, host, device):
        assert host.dtype.isnative
        self._host, self._device = host, device

    def __array__(self, *arguments, **options):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    device = property(lambda self: Device(self._device))
    data = property(lambda self: SimpleNamespace(ptr=self._host.ctypes.data))
    flags = property(lambda self: SimpleNamespace(c_contiguous=self._host.flags.c_contiguous))
    real, T = (property(_viewing(operator.attrgetter(name))) for name in ("real", "T"))
    imag = property(_viewing(np.imag))
    __getitem__, reshape, view = map(
        _viewing, (operator.getitem, np.ndarray.reshape, np.ndarray.view)
    )

    def __len__(self):
        return len(self._host)

    def __setitem__(self, index, value):
        with np.errstate(all="ignore"):
            _unwrap(self)[_unwrap(index)] = _unwrap(value)

    def astype(self, dtype, copy=True):
        return (
            self if not copy and dtype == self.dtype else _computing(np.ndarray.astype)(self, dtype)
        )

    def get(self):
        events["downloads"] += 1
        return self._host.copy()

    def __float__(self):
        return float(self.get())

    def __bool__(self):
        return bool(self.get())


def _binary(name):
    method = _computing(getattr(np.ndarray, name))

    def call(self, other):
        defers = getattr(other, "__array_ufunc__", True) is None
        return NotImplemented if defers else method(self, other)

    return call


for _name in ("shape", "dtype", "ndim", "size", "strides", "itemsize", "nbytes"):
    setattr(ndarray, _name, property(operator.attrgetter(f"_host.{_name}")))
for _name in ("conj", "sum", "max", "all", "copy"):
    setattr(ndarray, _name, _computing(getattr(np.ndarray, _name)))
for _name in ("add", "sub", "mul", "truediv", "lshift", "matmul"):
    for _form in (f"__{_name}__", f"__r{_name}__", f"__i{_name}__")[
        : 2 if _name == "matmul" else 3
    ]:
        setattr(ndarray, _form, _binary(_form))


def _empty(shape, dtype=float):
    host = np.empty(shape, dtype)
    if host.nbytes < 2**26 and host.dtype.kind in "fc":
        host.fill(np.nan)
    return ndarray(host, _current.device)


def _asarray(values):
    if isinstance(values, ndarray):
        return ndarray(_unwrap(values), values._device)
    events["uploads"] += 1
    return ndarray(np.array(values, order="K"), _current.device)


def _dot(a, b, out=None):
    if out is not None and not (out.flags.c_contiguous and a.dtype == b.dtype == out.dtype):
        raise ValueError("cuBLAS needs a contiguous result of the operands' type")
    result = _computing(np.dot)(a, b, out=out)
    operands = [(array._host, array.nbytes) for array in (a, b, result)]
    launches.append(SimpleNamespace(kernel="cuBLAS", traffic=operands, **_where()))
    return result


def _where():
    return {"device": _current.device, "stream": _current_stream().ptr}


class Device:
    def __init__(self, device=None):
        self.id, self._outer = _current.device if device is None else device, []
        if not 0 <= self.id < DEVICES:
            raise RuntimeError("invalid device ordinal")

    attributes = property(lambda self: {"MultiProcessorCount": settings.multiprocessors})

    def __enter__(self):
        self._outer.append(_current.device)
        _current.device = self.id
        return self

    def __exit__(self, *error):
        _current.device = self._outer.pop()


class Stream:
    def __init__(self, non_blocking=False):
        self.ptr, self._device, self._outer = id(self), _current.device, []

    @classmethod
    def from_external(cls, other):
        stream = cls()
        _, stream.ptr = other.__cuda_stream__()
        return stream

    def synchronize(self):
        events["synchronisations"] += 1

    def __enter__(self):
        assert self._device == _current.device
        self._outer.append(_current_stream())
        _current.streams[self._device] = self
        return self

    def __exit__(self, *error):
        _current.streams[self._device] = self._outer.pop()


def _current_stream():
    if _current.device not in _current.streams:
        _current.streams[_current.device] = Stream()
    return _current.streams[_current.device]


class Event:
    def record(self):
        self._time = time.perf_counter()

    synchronize = Stream.synchronize


class RawModule:
    def __init__(self, *, code, options=()):
        self._code = code

    def get_function(self, name):
        home = _current.device

        def launch(grid, block, arguments):
            assert _current.device == home, "a module belongs to the device that loaded it"
            (blocks,), (threads,) = grid, block
            assert 0 < blocks < 2**31 and 0 < threads <= 1024 and threads % 32 == 0
            library = shim.module(settings.edit(self._code), settings.mode)
            kinds, packed = zip(*map(_pack, arguments), strict=True)
            if list(kinds) != shim.signature(library, name):
                raise TypeError(f"{name} takes {shim.signature(library, name)}, got {kinds}")
            owners = [_owner(value._host) for value in arguments if isinstance(value, ndarray)]
            spans = [(owner.ctypes.data, owner.ctypes.data + owner.nbytes) for owner in owners]
            traffic, shared = shim.launch(library, name, blocks, threads, packed, spans)
            assert shared <= 48 * 1024, "more shared memory needs an opt-in"
            traffic = list(zip(owners, traffic, strict=True)) if settings.mode == "traced" else []
            launches.append(
                SimpleNamespace(kernel=name, blocks=blocks, traffic=traffic, **_where())
            )

        return launch


def _owner(host):
    while isinstance(host.base, np.ndarray):
        host = host.base
    return host


def _pack(value):
    if isinstance(value, ndarray):
        return "p8", np.uint64(_unwrap(value).ctypes.data).tobytes()
    if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.names:
        return f"s{value.itemsize}", value.tobytes()
    if isinstance(value, np.number):
        return f"{value.dtype.kind}{value.itemsize}", value.tobytes()
    raise TypeError(f"a kernel argument of type {type(value).__name__} has no exact width")


class csr_matrix:
    def __init__(self, host):
        self._host, self.data = scipy.sparse.csr_matrix(host), ndarray(host.data, _current.device)

    shape, dtype, ndim = (
        property(operator.attrgetter(f"_host.{n}")) for n in ("shape", "dtype", "ndim")
    )
    T = property(lambda self: self._derive(self._host.T))

    def _derive(self, host):
        _unwrap(self.data)
        return csr_matrix(host)

    def __getitem__(self, rows):
        return self._derive(self._host[rows])

    def astype(self, dtype):
        return self._derive(self._host.astype(dtype))

    def tocsr(self):
        return self

    def toarray(self):
        return ndarray(self._derive(self._host)._host.toarray(order="C"), _current.device)

    def get(self):
        return self._host.copy()


def _module(name, **members):
    module = ModuleType(name)
    vars(module).update(members)
    return module


_FUNCTIONS = (
    "abs",
    "array",
    "ascontiguousarray",
    "conjugate",
    "isfinite",
    "maximum",
    "multiply",
    "stack",
    "take",
    "zeros",
    "copyto",
)
_runtime = _module(
    "cupy.cuda.runtime",
    getDeviceCount=lambda: DEVICES,
    getDeviceProperties=lambda device: {"name": b"stand-in"},
)
_cuda = _module(
    "cupy.cuda",
    Device=Device,
    Stream=Stream,
    Event=Event,
    get_current_stream=_current_stream,
    get_elapsed_time=lambda start, end: 1000 * (end._time - start._time),
    runtime=_runtime,
)
_TRANSFORMS = {
    name: _computing(getattr(scipy.fft, name)) for name in ("fft", "ifft", "rfft", "irfft")
}
cupy = _module(
    "cupy",
    __version__="14.0.0",
    ndarray=ndarray,
    RawModule=RawModule,
    cuda=_cuda,
    fft=_module("cupy.fft", **_TRANSFORMS),
    empty=_empty,
    asarray=_asarray,
    dot=_dot,
    moveaxis=_viewing(np.moveaxis),
    broadcast_to=_viewing(np.broadcast_to),
    may_share_memory=lambda a, b: np.may_share_memory(a._host, b._host),
    **{name: _computing(getattr(np, name)) for name in _FUNCTIONS},
)
MODULES = {
    "cupy": cupy,
    "cupyx.scipy.sparse": _module(
        "cupyx.scipy.sparse", csr_matrix=csr_matrix, issparse=lambda x: isinstance(x, csr_matrix)
    ),
    "cupyx.scipy.fft": _module("cupyx.scipy.fft", dct=_computing(scipy.fft.dct)),
}


@contextmanager
def installed(**changes):
    """Takes CuPy's place in sys.modules, with fresh counters and these settings."""
    from fastjl.backends.cuda.backend import on_device

    hidden, defaults = {name: sys.modules.get(name) for name in MODULES}, dict(vars(settings))
    sys.modules.update(MODULES)
    on_device.cache_clear()
    events.clear()
    launches.clear()
    try:
        vars(settings).update(changes)
        yield cupy
    finally:
        vars(settings).update(defaults)
        for name, module in hidden.items():
            sys.modules.pop(name)
            if module is not None:
                sys.modules[name] = module
