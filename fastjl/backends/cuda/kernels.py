"""Assembles, compiles and launches the sources in kernels/cuda."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastjl.backends.dtypes import Array, DType, is_bfloat16

THREADS = 256
CHUNK = 8
TILE = 4096
KEPT_CHOICES = (4, 16)  # sums per thread; fewer leave registers for more thread blocks
OPTIONS = ("--std=c++17",)
_MOST_BLOCKS = 2**31 - 1

KERNELS = {
    "hadamard": ("hadamard_forward", "hadamard_adjoint", "hadamard_tiles", "hadamard_levels"),
    "fourier": ("fourier_forward", "fourier_adjoint"),
    "padding": ("flip_and_pad", "flip_and_trim"),
    "sums": ("add_splits", "sparse_product", "read_all"),
    "random": ("random_entries",),
}
_FILES = {kernel: file for file, kernels in KERNELS.items() for kernel in kernels}
_KINDS = ("f4", "f8", "f2", "bfloat16", "b1", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8")


class Variant(NamedTuple):
    """One compiled module."""

    file: str
    real: str
    kept: int


VARIANTS = tuple(
    Variant(file, real, kept)
    for file in KERNELS
    for real in ("float", "double")
    for kept in (KEPT_CHOICES if file in ("hadamard", "fourier") else KEPT_CHOICES[:1])
)


class Geometry(NamedTuple):
    units: int
    blocks: int
    first_block: int
    size: int
    start: int
    stop: int
    m: int = 0
    levels: int = 0
    first_step: int = 0
    last_step: int = 1
    splits: int = 1
    cosine: int = 0


def source_folder() -> Path:
    here = Path(__file__).resolve().parent
    checkout = here.parents[2] / "kernels" / "cuda"
    return here / "sources" if (here / "sources").is_dir() else checkout


def source(variant: Variant) -> str:
    """One text, because CuPy's compile cache would miss a change to an included file."""
    names = "common.cuh", f"{variant.file}.cu"
    texts = ((source_folder() / name).read_text(encoding="utf-8") for name in names)
    return f"typedef {variant.real} Real;\n#define KEPT {variant.kept}\n" + "\n".join(texts)


def struct(fields: tuple[int, ...], dtype: type = np.int64) -> Any:
    """A struct of 8-byte fields. CuPy passes a host array of one element by value."""
    return np.array(fields, dtype).view([("fields", dtype, (len(fields),))])


def with_layout(x: Array) -> tuple[Array, Any]:
    """A view passes only its pointer, so its strides and type go beside it."""
    kind = "bfloat16" if is_bfloat16(x.dtype) else f"{x.dtype.kind}{x.dtype.itemsize}"
    return x, struct((*x.strides, _KINDS.index(kind)))


def blocks_for(threads: int) -> int:
    return -(-threads // THREADS)


class Launcher:
    """Launches on the current stream of one device, which must be current."""

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._modules: dict[Variant, Any] = {}
        self._functions: dict[tuple[Variant, str], Any] = {}

    def __call__(
        self, kernel: str, dtype: DType, blocks: int, *arguments: Any, kept: int = KEPT_CHOICES[0]
    ) -> None:
        """Scalars must be NumPy's, of the kernel's exact types: CuPy does not check them."""
        if blocks > _MOST_BLOCKS:
            raise ValueError(f"this call needs {blocks} thread blocks; split the batch")
        variant = Variant(_FILES[kernel], "float" if dtype.itemsize == 4 else "double", kept)
        function = self._functions.get((variant, kernel))
        if function is None:
            assert variant in VARIANTS, "the compile checks cover only those"
            if variant not in self._modules:
                module = self._cupy.RawModule(code=source(variant), options=OPTIONS)
                self._modules.setdefault(variant, module)
            function = self._modules[variant].get_function(kernel)
            self._functions[variant, kernel] = function
        function((blocks,), (THREADS,), arguments)
