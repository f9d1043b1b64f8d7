"""Maps that apply an orthonormal basis: whole, or with signs and subsampling."""

from typing import Literal, TypeAlias, get_args

from fastjl.backends.base import Backend
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array, precision_of
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.steps import Step, chained, one_after_another, shifted
from fastjl.maps.base import ArrayMap, Map
from fastjl.maps.leaf import Leaf

Basis: TypeAlias = Literal["hadamard", "dct", "dft"]
BASES: tuple[Basis, ...] = get_args(Basis)
MAX_WHOLE = 2**30  # the longest transform that is computed in full


def padded_size(basis: str, n: int) -> int:
    """The least size from n up: a power of two, or for DCT and DFT 1, 3, 5 or 7 times one."""
    significant_bits = 0 if basis == "hadamard" else 3
    unit = 1 << max(0, (n - 1).bit_length() - significant_bits)
    return -(-n // unit) * unit


class _Fourier(ArrayMap):
    is_complex = calls_library = True

    def __init__(self, size: int) -> None:
        self.m = self.n = size

    def multiply(self, backend: Backend, x: Array, out: Array, adjoint: bool) -> None:
        name = "ifft" if adjoint else "fft"
        out[...] = backend.fft(name, backend.cast(x, out.dtype), self.n, "ortho")


def whole(basis: str, size: int) -> Map:
    """The orthonormal matrix U."""
    if basis == "dft":
        return _Fourier(size)
    return Leaf(tables.Cosine(size) if basis == "dct" else tables.Hadamard(size, size**-0.5))


class _SampledFourier(Leaf):
    """The kernel takes real input to pairs of real numbers. Linearity gives the rest."""

    is_complex = True

    def plan_dense(self, backend: Backend, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        kernel = backend.kernel(self.table, real := precision_of(out.dtype))
        short = ArrayForm.contiguous((out.shape[0], self.m), out.dtype)
        pairs = ArrayForm.contiguous((out.shape[0], 2 * self.m), real)
        if adjoint:
            halves = (
                chained(
                    backend.plan_multiple(given, short, factor),
                    short,
                    shifted(kernel.plan(pairs, part, True), 0, at),
                )
                for factor, (part, at) in zip((1, -1j), out.components(), strict=True)
            )
            return one_after_another([*halves])
        if given.dtype.kind != "c":
            return kernel.plan(given, pairs.shifted(out.misalignment), False)
        (x, _), (y, at) = given.components()
        of_imaginary = shifted(kernel.plan(y, pairs, False), at, 0)
        added = chained(of_imaginary, short, backend.plan_multiple(short, out, 1j, True))
        return one_after_another([self.plan_dense(backend, x, out, False), added])


def sampled(table: tables.Sampling) -> Map:
    return _SampledFourier(table) if table.basis == "dft" else Leaf(table)
