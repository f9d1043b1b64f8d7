"""Plans kernels/cuda/rotation/random_hadamard.cu, which explains the terms."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.base import Kernel, kernel_for
from fastjl.backends.common.bits import parity
from fastjl.backends.common.dtypes import Array, DType
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.common.random_hadamard_table import RandomHadamard
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.fused import FusedKernel
from fastjl.backends.cuda.common.kernels import (
    VECTOR_BYTES,
    WARP,
    c_type,
    layout_of,
    variant,
)
from fastjl.backends.cuda.common.registers import resident_blocks_for
from fastjl.backends.steps import Step

_SLAB = 1024
_MOST_HEIGHT, _USUAL_WARPS, _MOST_WARPS = 12, 8, 12
_ARRAY_WORDS = 64  # a patch, a row of its input and a column of F


class Patches(NamedTuple):
    order: int
    block: int
    width: int

    @property
    def groups(self) -> int:
        return -(-self.order // _MOST_HEIGHT)

    @property
    def height(self) -> int:
        return -(-self.order // self.groups)

    @property
    def points(self) -> int:
        """In a thread block: about a slab for each warp."""
        return max(1, _USUAL_WARPS * _SLAB // (self.order * self.block))

    @property
    def slabs(self) -> int:
        return -(-self.points * self.order * self.block // _SLAB)

    @property
    def threads(self) -> int:
        turns = -(-self.slabs // _MOST_WARPS)
        return -(-self.slabs // turns) * WARP


@kernel_for("cuda", RandomHadamard)
def _random_hadamard(backend: CudaDevice, table: RandomHadamard, dtype: DType) -> Kernel | None:
    fits = table.n * dtype.itemsize <= backend.shared_limit
    return CudaRandomHadamard(backend, table, dtype) if fits else None


class CudaRandomHadamard(FusedKernel[RandomHadamard]):
    can_round = True

    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        table, (rows, n) = self.table, given.shape
        block = min(table.block, _SLAB)
        width = min(block, VECTOR_BYTES // self.dtype.itemsize)
        is_vectorised = all(form.takes_vector_loads(width) for form in (given, out))
        patches = Patches(n // block, block, width if is_vectorised else 1)
        chosen = variant(
            "random_hadamard",
            self.dtype,
            patches.points * n * self.dtype.itemsize,
            THREADS=patches.threads,
            RESIDENT_BLOCKS=resident_blocks_for(
                patches.threads, _ARRAY_WORDS * self.dtype.itemsize // 4
            ),
            ORDER=patches.order,
            BLOCK=block,
            WIDTH=patches.width,
            HEIGHT=patches.height,
            POINTS=patches.points,
            ADJOINT=adjoint,
            Input=c_type(given.dtype),
            Output=c_type(out.dtype),
            IS_PACKED=given.is_contiguous,
        )
        on_device = table.derived((patches, adjoint), lambda _: self._tables(patches, adjoint))
        rest = *on_device, layout_of(given), layout_of(out), rows
        return self.backend.launch.compiled(chosen).step(-(-rows // patches.points), *rest)

    def _tables(self, patches: Patches, adjoint: bool) -> tuple[Array, Array]:
        table = self.table
        bits = np.unpackbits(table.packed_signs(), count=table.n, bitorder="little")
        by_thread = _by_patch(bits, patches) if adjoint else _by_slab(bits, patches)
        signs = np.packbits(by_thread.ravel(), bitorder="little").view("<u4")

        index = np.arange(table.block // patches.block)
        factor = np.kron(table.factor(), 1 - 2 * parity(index[:, None] & index)) / table.n**0.5
        rows = _in_groups(factor.T if adjoint else factor, patches).swapaxes(1, 2)
        padding = -patches.height % (VECTOR_BYTES // self.dtype.itemsize)
        factors = np.pad(rows, ((0, 0), (0, 0), (0, padding))).astype(self.dtype)
        return self.backend.upload(signs), self.backend.upload(factors)


def _in_groups(rows: NDArray[Any], patches: Patches) -> NDArray[Any]:
    padded = np.pad(rows, ((0, patches.groups * patches.height - len(rows)), (0, 0)))
    return padded.reshape(patches.groups, patches.height, -1)


def _by_slab(bits: NDArray[np.uint8], patches: Patches) -> NDArray[np.uint8]:
    return np.resize(
        bits, (patches.slabs, _SLAB // WARP // patches.width, WARP, patches.width)
    ).swapaxes(1, 2)


def _by_patch(bits: NDArray[np.uint8], patches: Patches) -> NDArray[np.uint8]:
    blocks = _in_groups(bits.reshape(patches.order, -1), patches)
    own = blocks.reshape(*blocks.shape[:2], -1, patches.width).swapaxes(1, 2)
    own = own.reshape(-1, patches.height * patches.width)
    return np.pad(own, ((0, 0), (0, 64 - own.shape[1])))
