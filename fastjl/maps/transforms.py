"""Maps that apply an orthonormal basis: whole, or with signs and subsampling."""

from dataclasses import replace
from typing import Literal, TypeAlias, get_args

from fastjl.backends.base import Backend, Kernel, Prepared
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array, DType, precision_of
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.common.rotation_table import Rotation
from fastjl.maps.algebra import Padding, Product
from fastjl.maps.base import KernelMap, Map
from fastjl.maps.by_columns import Divisible
from fastjl.maps.parts import Parts

Basis: TypeAlias = Literal["hadamard", "dct", "dft"]
BASES: tuple[Basis, ...] = get_args(Basis)
MAX_WHOLE = 2**30  # the longest transform that is computed in full


def padded_size(basis: str, n: int) -> int:
    """The least size from n up: a power of two, or for DCT and DFT 1, 3, 5 or 7 times one."""
    significant_bits = 0 if basis == "hadamard" else 3
    unit = 1 << max(0, (n - 1).bit_length() - significant_bits)
    return -(-n // unit) * unit


class Hadamard(KernelMap):
    works_in_place = True

    def __init__(self, size: int, scale: float) -> None:
        self.table, self.m, self.n = tables.Hadamard(scale), size, size


class Rotating(KernelMap):
    works_in_place = can_round = True

    def __init__(self, table: Rotation) -> None:
        self.table, self.m, self.n = table, table.n, table.n


class _Cosine(KernelMap):
    def __init__(self, size: int) -> None:
        self.table, self.m, self.n = tables.Cosine(size), size, size


class _Fourier(Map):
    is_complex = calls_library = True

    def __init__(self, size: int) -> None:
        self.m = self.n = size

    def forward(self, backend: Backend, x: Array, out: Array) -> None:
        out[...] = backend.fft("fft", backend.cast(x, out.dtype), self.n, "ortho")

    def adjoint(self, backend: Backend, y: Array, out: Array) -> None:
        out[...] = backend.fft("ifft", backend.cast(y, out.dtype), self.n, "ortho")


def whole(basis: str, size: int) -> Map:
    """The orthonormal matrix U."""
    if basis == "hadamard":
        return Hadamard(size, size**-0.5)
    return _Cosine(size) if basis == "dct" else _Fourier(size)


class _Sampled(Divisible):
    table: tables.Sampling

    def __init__(self, table: tables.Sampling) -> None:
        self.table, self.m, self.n = table, len(table.blocks) * table.m, len(table.columns)

    def columns(self, start: int, stop: int) -> Map:
        part = type(self)(replace(self.table, columns=self.table.columns[start:stop]))
        if part.m == self.m:
            return part
        first = (part.table.blocks.start - self.table.blocks.start) * self.table.m
        return Product(Padding(self.m, first, first + part.m), part)

    @property
    def columns_at_once(self) -> int:
        """A range of columns of a DCT or DFT costs every block that it meets."""
        return 1 if self.table.basis == "hadamard" else self.table.size

    def _parts_kernel(self, backend: Backend, dtype: DType) -> Kernel | None:
        return backend.kernel(self.table, dtype) if self.has_cheap_columns else None

    def forward_parts(self, backend: Backend, parts: Parts, out: Array) -> None:
        is_divisible = self.has_cheap_columns or len(self.table.blocks) > len(parts.arrays)
        (Divisible if is_divisible else Map).forward_parts(self, backend, parts, out)


class _SampledReal(_Sampled, KernelMap):
    table: tables.Sampling


class _SampledFourier(_Sampled):
    """The kernel takes real input to pairs of real numbers. Linearity gives the rest."""

    is_complex = True

    def forward(self, backend: Backend, x: Array, out: Array) -> None:
        precision = precision_of(out.dtype)
        kernel = backend.kernel(self.table, precision)
        if x.dtype.kind != "c":
            kernel.forward(x, out.view(precision))
            return
        of_imaginary = self.applied(backend, x.imag, out)
        kernel.forward(x.real, out.view(precision))
        out += of_imaginary * out.dtype.type(1j)

    def adjoint(self, backend: Backend, y: Array, out: Array) -> None:
        precision = precision_of(out.dtype)
        kernel = backend.kernel(self.table, precision)
        y = backend.xp.ascontiguousarray(backend.cast(y, out.dtype))
        kernel.adjoint(y.view(precision), out.real)
        kernel.adjoint((y * out.dtype.type(-1j)).view(precision), out.imag)

    def prepare(
        self, backend: Backend, given: ArrayForm, adjoint: bool, out: ArrayForm
    ) -> Prepared | None:
        real = precision_of(out.dtype)
        pairs = ArrayForm.contiguous((out.shape[0], 2 * self.m), real)._replace(
            misalignment=out.misalignment
        )
        return None if adjoint else backend.kernel(self.table, real).prepare(given, pairs, False)


def sampled(table: tables.Sampling) -> Map:
    return _SampledFourier(table) if table.basis == "dft" else _SampledReal(table)
