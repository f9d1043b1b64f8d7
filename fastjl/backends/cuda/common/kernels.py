"""Assembles, compiles and launches the sources in kernels/cuda."""

import re
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.common.dtypes import DType, is_bfloat16
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.cuda.common import capture
from fastjl.backends.steps import Step

WARP = 32
VECTOR_BYTES = 16  # that the widest load or store moves
THREADS = 256  # per block, unless a variant says otherwise
OPTIONS: tuple[str, ...] = ("--std=c++17",)
_MOST_BLOCKS = 2**31 - 1
_SHARED_WITHOUT_OPT_IN = 48 * 1024

_C_TYPES = {  # in the order of common/layout.cuh's `Kind`
    "f4": "float",
    "f8": "double",
    "f2": "Half",
    "bfloat16": "Bfloat",
    "b1": "u8",
    "i1": "i8",
    "u1": "u8",
    "i2": "short",
    "u2": "u16",
    "i4": "int",
    "u4": "u32",
    "i8": "i64",
    "u8": "u64",
}


class Variant(NamedTuple):
    """A kernel together with the macros that it is compiled with."""

    kernel: str
    settings: tuple[tuple[str, int | str], ...]  # macros, by name
    shared_bytes: int  # of dynamic shared memory

    def __str__(self) -> str:
        return " ".join([self.kernel, *(f"{name}={value}" for name, value in self.settings)])

    @property
    def threads(self) -> int:
        return int(dict(self.settings)["THREADS"])


def variant(kernel: str, real: DType, shared_bytes: int = 0, **settings: int | str) -> Variant:
    usual = {"Real": c_type(real), "THREADS": THREADS, "RESIDENT_BLOCKS": 1}
    # 0 is the default in common/parts.cuh, so both share one variant.
    if not settings.get("KINDS"):
        settings.pop("KINDS", None)
    texts = {name: v if isinstance(v, str) else int(v) for name, v in settings.items()}
    return Variant(kernel, tuple((usual | texts).items()), shared_bytes)  # type: ignore[arg-type]


def _code(dtype: DType) -> str:
    return "bfloat16" if is_bfloat16(dtype) else f"{dtype.kind}{dtype.itemsize}"


def c_type(dtype: DType) -> str:
    return _C_TYPES[_code(dtype)]


def kind_of(dtype: DType) -> int:
    """Its `Kind` in common/layout.cuh."""
    return list(_C_TYPES).index(_code(dtype))


def source_folder() -> Path:
    here = Path(__file__).resolve().parents[1]
    checkout = here.parents[2] / "kernels" / "cuda"
    return here / "sources" if (here / "sources").is_dir() else checkout


@cache
def kernel_files() -> dict[str, str]:
    """Each kernel's file, which is compiled when that kernel is first needed."""
    files = {path: path.read_text(encoding="utf-8") for path in source_folder().glob("*/*.cu")}
    names = {path: re.search(r"^KERNEL\s+(\w+)", text, re.M) for path, text in files.items()}
    return {found[1]: f"{path.parent.name}/{path.name}" for path, found in names.items() if found}


def source(chosen: Variant) -> str:
    """The source with its includes expanded, since CuPy's cache would miss a change in one.

    `#line` keeps each file's own name and line numbers, for the compiler and the sanitizer.
    """
    included = set()

    def expanded(name: str) -> str:
        if name in included:
            return ""
        included.add(name)
        text, path = (source_folder() / name).read_text(encoding="utf-8"), f"kernels/cuda/{name}"

        def inserted(found: re.Match[str]) -> str:
            next_line = text.count("\n", 0, found.end()) + 2
            return f'{expanded(found[1])}#line {next_line} "{path}"'

        return f'#line 1 "{path}"\n' + re.sub(r'^#include "(.+)"$', inserted, text, flags=re.M)

    macros = (f"#define {name} {value}\n" for name, value in chosen.settings)
    return "".join(macros) + expanded(kernel_files()[chosen.kernel])


def struct(fields: tuple[int, ...], dtype: type = np.int64) -> NDArray[np.void]:
    """A struct to pass by value, as CuPy does for a host array of one element."""
    values: NDArray[Any] = np.array(fields, dtype)
    return values.view(f"V{values.nbytes}")  # named fields would make each launch slower


def layout_of(x: ArrayForm) -> NDArray[np.void]:
    return struct((*x.strides, kind_of(x.dtype)))


def blocks_for(threads: int) -> int:
    return _checked(-(-threads // THREADS))


def _checked(blocks: int) -> int:
    if blocks > _MOST_BLOCKS:
        raise ValueError(f"this call needs {blocks} thread blocks; split the batch")
    return blocks


class Compiled:
    """A variant, loaded on the current device."""

    def __init__(self, cupy: ModuleType, chosen: Variant) -> None:
        kernel = cupy.RawKernel(source(chosen), chosen.kernel, options=OPTIONS)
        device = cupy.cuda.Device().attributes
        if chosen.shared_bytes > _SHARED_WITHOUT_OPT_IN:
            # Variants of one source share this limit, so each asks for all that the device allows.
            room = device["MaxSharedMemoryPerBlockOptin"] - kernel.shared_size_bytes
            kernel.max_dynamic_shared_size_bytes = room
        self._function, self._block = kernel.kernel, (chosen.threads,)
        self.variant, self._shared_bytes = chosen, chosen.shared_bytes
        per_multiprocessor = cupy.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor(
            self._function.ptr, chosen.threads, chosen.shared_bytes
        )
        self.resident_blocks: int = per_multiprocessor * device["MultiProcessorCount"]

    def launch(self, grid: tuple[int, ...], arguments: tuple[object, ...], stream: object) -> None:
        """CuPy checks no types. A Python int has 64 bits, and other scalars must be NumPy's."""
        self._function(grid, self._block, arguments, self._shared_bytes, stream)

    def step(self, blocks: int, *rest: object) -> Step:
        """One launch, whose first two arguments are the addresses of the input and the result."""
        grid = (_checked(blocks),)
        return Step(lambda x, out, _work, stream: self.launch(grid, (x, out, *rest), stream))


class Launcher:
    """Launches on the current stream of one device, which must be current."""

    def __init__(self, cupy: ModuleType) -> None:
        self._cupy = cupy
        self._compiled: dict[Variant, Compiled] = {}

    def compiled(self, chosen: Variant) -> Compiled:
        if chosen not in self._compiled:
            is_capturing = capture.is_active(self._cupy)
            try:
                self._compiled.setdefault(chosen, Compiled(self._cupy, chosen))
            except RuntimeError as error:
                if not is_capturing:
                    raise
                reason = f"{chosen.kernel} is not loaded yet; make the same call once before"
                raise capture.refusal(reason) from error
        return self._compiled[chosen]

    def __call__(
        self, kernel: str, real: DType, blocks: int, *arguments: object, **settings: int | str
    ) -> None:
        """Compiles if needed and launches, for kernels that are not prepared ahead."""
        self.compiled(variant(kernel, real, 0, **settings)).launch((blocks,), arguments, None)
