"""The CUDA driver's modules and launches, under the names of CuPy's bindings."""

import ctypes
import math
from dataclasses import dataclass

from tests.virtual_gpu import devices, log, memory, native, pool, ptx
from tests.virtual_gpu.errors import DeviceFault, Status, refuse
from tests.virtual_gpu.program import Program, literal
from tests.virtual_gpu.streams import forbid_during_strict_capture, handles, named, new_handle

_MOST_THREADS, _STATIC_SHARED, _MOST_DYNAMIC_SHARED = 0, 1, 8  # CUfunction_attribute


class _Module:
    def __init__(self, text):
        self.parsed, self.device = ptx.Module.parse(text), devices.current.index
        self.variables = {
            name: _initialised(variable)
            for name, variable in self.parsed.variables.items()
            if variable.space != "shared"
        }
        self.functions = {}  # handles by name: all who look one up share its attributes


def _initialised(variable):
    allocation, width = memory.new_pages(variable.size), variable.element_bytes
    values = (literal(text) % 256**width for text in variable.values)
    content = b"".join(value.to_bytes(width, "little") for value in values)
    ctypes.memmove(allocation.begin, content.ljust(variable.size, b"\0"), variable.size)
    return allocation


@dataclass
class _Function:
    module: _Module
    program: Program
    most_dynamic_shared: int

    @property
    def most_threads(self):
        return self.program.most_threads or devices.MOST_THREADS_PER_BLOCK


def ctxGetCurrent():
    return 1 + devices.current.index


def ctxGetDevice():
    return devices.current.index


def moduleLoadData(image):
    forbid_during_strict_capture()  # loading allocates, and may wait for the device
    return new_handle(_Module(image.rstrip(b"\0").decode()))


def moduleUnload(module):
    del handles[module]


def moduleGetFunction(handle, name):
    module = handles[handle]
    if name in module.functions:
        return module.functions[name]
    addresses = {name: allocation.begin for name, allocation in module.variables.items()}
    program = Program(module.parsed, name, addresses)
    room = devices.SHARED_WITHOUT_OPT_IN - program.static_shared_bytes
    if room < 0:
        refuse(Status.INVALID_VALUE)
    return module.functions.setdefault(name, new_handle(_Function(module, program, room)))


def funcGetAttribute(attribute, handle):
    function = handles[handle]
    return {
        _MOST_THREADS: function.most_threads,
        _STATIC_SHARED: function.program.static_shared_bytes,
        _MOST_DYNAMIC_SHARED: function.most_dynamic_shared,
    }[attribute]


def funcSetAttribute(handle, attribute, value):
    assert attribute == _MOST_DYNAMIC_SHARED
    function = handles[handle]
    limit = devices.DEVICES[function.module.device].shared_with_opt_in
    if function.program.static_shared_bytes + value > limit:
        refuse(Status.INVALID_VALUE)
    function.most_dynamic_shared = value


def occupancyMaxActiveBlocksPerMultiprocessor(handle, threads, dynamic_shared):
    """There is no machine code, so a kernel is taken to use all the registers that it may."""
    function = handles[handle]
    program, device = function.program, devices.DEVICES[function.module.device]
    by_registers = max(program.least_resident_blocks, devices.REGISTERS // (256 * threads))
    shared = program.static_shared_bytes + dynamic_shared
    return min(by_registers, device.blocks_with(shared), devices.RESIDENT_THREADS // threads)


def launchKernel(handle, *arguments):
    function, grid, block = handles[handle], arguments[:3], arguments[3:6]
    dynamic_shared, stream_handle, parameters, _extra = arguments[6:]
    program, stream, device = function.program, named(stream_handle), devices.current.index
    if not function.module.device == stream.device == device:
        refuse(Status.INVALID_HANDLE)
    limits = zip(grid + block, devices.MOST_GRID + devices.MOST_BLOCK, strict=True)
    fits = all(0 < size <= most for size, most in limits)
    if not fits or math.prod(block) > function.most_threads:
        refuse(Status.INVALID_CONFIGURATION)
    if dynamic_shared > function.most_dynamic_shared:
        refuse(Status.INVALID_VALUE)

    packed = _packed(program, parameters)
    if len(packed) > devices.MOST_ARGUMENT_BYTES:
        refuse(Status.INVALID_VALUE)
    allocations = _reachable(program.name, packed)
    if any(allocation.device != device for allocation in allocations):
        raise DeviceFault(f"{program.name} on device {device} was given another device's memory")
    described = tuple((variable.kind, variable.size) for _, variable in program.parameters)
    resident = occupancyMaxActiveBlocksPerMultiprocessor(handle, math.prod(block), dynamic_shared)
    shape = math.prod(grid), math.prod(block), resident, described
    entry = log.note_launch(log.Launch(program.name, device, stream_handle, *shape))
    fields = {"grid": grid, "block": block, "dynamic_shared_bytes": dynamic_shared}
    fields |= {"arguments": packed, "watch": log.is_watching()}
    reachable = [*allocations, *function.module.variables.values()]
    stream.submit(lambda: _run(program, fields, reachable, entry), allocations)


def _packed(program, parameters):
    """The arguments' bytes, laid out as the kernel's parameters are."""
    packed = bytearray(program.argument_bytes)
    pointers = (ctypes.c_void_p * len(program.parameters)).from_address(parameters)
    for pointer, (offset, variable) in zip(pointers, program.parameters, strict=True):
        packed[offset : offset + variable.size] = ctypes.string_at(pointer, variable.size)
    return bytes(packed)


def _reachable(kernel, packed):
    """A kernel may touch what its arguments point into, and the parts that are listed in there."""
    given = _pointed_into(packed)
    if kernel == "gather_parts":  # it lists the others' addresses in its first argument
        given[0].listed = {other for other in given[0].listed if not other.is_freed} | {*given[1:]}
        return given
    listed = (other for each in given for other in each.listed if not other.is_freed)
    return list(dict.fromkeys([*given, *(o for o in listed if o.device == devices.current.index)]))


def _pointed_into(packed):
    """The live allocations that any eight bytes of the arguments point into."""
    pool.collect()
    words = memoryview(packed[: len(packed) // 8 * 8]).cast("Q")
    found = (memory.on_device.find(word) for word in words if word >= 2**32)
    return list(dict.fromkeys(filter(None, found)))


def _run(program, fields, allocations, entry):
    regions = (native.Region * len(allocations))(*((a.begin, a.end) for a in allocations))
    launch = program.launch(**fields, regions=regions, region_count=len(regions))
    if not native.run(launch):
        place = f"{program.name}, at `{program.texts[launch.fault_at]}`"
        raise DeviceFault(f"{launch.fault.decode()} of {place}")
    entry.counts.update({name: getattr(launch.counts, name) for name, _ in native.Counts._fields_})
    entry.traffic = {r.begin: (r.end - r.begin, r.bytes_read + r.bytes_written) for r in regions}
