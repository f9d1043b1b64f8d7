"""The compiled interpreter, and the structs of interpreter/program.h."""

import ctypes
import re
from ctypes import POINTER, c_char, c_char_p, c_int32, c_int64, c_uint32, c_uint64, c_void_p
from enum import IntEnum
from functools import cache
from pathlib import Path

from tests.virtual_gpu import build

SOURCES = Path(__file__).parent / "interpreter"
SHARED_WINDOW, LOCAL_WINDOW = 1 << 56, 2 << 56
SPECIAL_ROWS = [
    *(f"%{vector}.{axis}" for vector in ("tid", "ntid", "ctaid", "nctaid") for axis in "xyz"),
    "%laneid",
]

Kind = IntEnum(
    "Kind",
    "COMPUTE LOAD STORE ATOMIC BRANCH EXIT TRAP BARRIER WARP_BARRIER SHUFFLE BALLOT"
    " PRODUCT COPY COMMIT WAIT",
    start=0,
)
Space = IntEnum("Space", "GLOBAL SHARED LOCAL GENERIC", start=0)
SHUFFLE_MODES = ("up", "down", "bfly", "idx")
ROUNDINGS = ("rn", "rz", "rm", "rp")


def _fields(kind, names):
    return [(name, kind) for name in names.split()]


class Instruction(ctypes.Structure):
    _fields_ = (
        ("operation", c_void_p),
        ("offset", c_int64),
        *_fields(c_int32, "kind mode guard negated counted width count is_signed target rejoin"),
        ("outputs", c_int32 * 4),
        ("inputs", c_int32 * 5),
    )


class Region(ctypes.Structure):
    _fields_ = _fields(c_uint64, "begin end bytes_read bytes_written")


class Counts(ctypes.Structure):
    _fields_ = _fields(c_uint64, "instructions sectors wavefronts bank_conflicts")


class Launch(ctypes.Structure):
    _fields_ = (
        ("code", POINTER(Instruction)),
        ("constants", POINTER(c_uint64)),
        ("arguments", c_char_p),
        ("regions", POINTER(Region)),
        *_fields(c_uint32, "constant_count argument_bytes region_count rows local_bytes"),
        *_fields(c_uint32, "static_shared_bytes dynamic_shared_start dynamic_shared_bytes"),
        *_fields(c_uint32, "shared_granule global_granule"),
        *_fields(c_uint32 * 3, "grid block"),
        ("watch", c_uint32),
        ("counts", Counts),
        ("fault_at", c_int32),
        ("fault", c_char * 200),
    )


def _compiled(name):
    headers = "".join(path.read_text() for path in sorted(SOURCES.glob("*.h")))
    processor = re.search(r"^(flags|Features).*", Path("/proc/cpuinfo").read_text(), re.M)[0]
    # Nothing may be fused or assumed that the PTX does not say.
    exact = "-ffp-contract=off", "-frounding-math", "-fno-strict-aliasing", "-fwrapv"
    fast = "-O3", "-march=native", "-fno-math-errno", "-fno-trapping-math"
    source = (SOURCES / name).read_text()
    return build.library(source, *exact, *fast, f"-I{SOURCES}", depends_on=headers + processor)


@cache
def _function(file, name, result, *arguments):
    function = _compiled(file)[name]
    function.restype, function.argtypes = result, arguments
    return function


@cache
def operation(name):
    address = _function("arithmetic.cpp", "find_operation", c_void_p, c_char_p)(name.encode())
    if not address:
        raise NotImplementedError(f"interpreter/arithmetic.cpp has no {name}")
    return address


def run(launch):
    return _function("launch.cpp", "run_launch", ctypes.c_bool, POINTER(Launch))(launch)


def add_product(a, b, out):
    """out += a @ b, for C-ordered real matrices of one type."""
    signature = *[c_void_p] * 3, *[ctypes.c_size_t] * 3
    function = _function("product.cpp", f"add_{out.dtype.name}_product", None, *signature)
    function(a.ctypes.data, b.ctypes.data, out.ctypes.data, *a.shape, b.shape[1])
