"""The back end for one CUDA device, which picks the kernel for each kind of table."""

from functools import cache, partial
from types import ModuleType

import numpy as np

from fastjl.backends.base import Kernel
from fastjl.backends.column_tiles import in_tiles
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array, DType
from fastjl.backends.common.forms import ArrayForm, form_of, has_flat_rows
from fastjl.backends.common.plans import planned
from fastjl.backends.common.rotation_table import Rotation
from fastjl.backends.common.sketch_table import Sketch
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.kernels import THREADS, blocks_for, struct, variant
from fastjl.backends.cuda.common.parts import Gathering
from fastjl.backends.cuda.dense.batched import multiply_stacks
from fastjl.backends.cuda.dense.product import DenseProduct
from fastjl.backends.cuda.fourier.general import can_prune
from fastjl.backends.cuda.fourier.sampled import FourierSampling
from fastjl.backends.cuda.fourier.whole import WholeSampling
from fastjl.backends.cuda.hadamard.fwht import WholeHadamard
from fastjl.backends.cuda.hadamard.sampled import MOST_ROWS, HadamardSampling
from fastjl.backends.cuda.rotation.rotation import CudaRotation, fits_shared_memory
from fastjl.backends.cuda.sketch.sketch import CudaSketch
from fastjl.backends.cuda.sparse.product import SparseProduct
from fastjl.backends.stepwise_rotation import StepwiseRotation


@cache
def on_device(cupy: ModuleType, device: int) -> "CudaBackend":
    return CudaBackend(cupy, device)


class CudaBackend(CudaDevice):
    def read_all(self, x: Array) -> Array:
        blocks = self.launch.compiled(variant("read_all", x.dtype)).resident_blocks
        sums = self.xp.empty(blocks * THREADS // 32, x.dtype)
        self.launch("read_all", x.dtype, blocks, x, np.int64(x.size), sums)
        return sums

    def multiply_stacks(self, a: Array, b: Array, out: Array, scale: float, adds: bool) -> None:
        multiply_stacks(self.launch, a, b, out, scale, adds)

    def keeps(self, table: tables.Columns) -> bool:
        return table.stored or not isinstance(table, tables.RandomDense)

    def gather(self, parts: list[Array], out: Array) -> None:
        if out.dtype.kind == "c" or not all(map(has_flat_rows, parts)):
            super().gather(parts, out)
            return
        gathering = planned(self._gathering, tuple(map(form_of, parts)), out.dtype)
        gathering([part.data.ptr for part in parts], len(out), out.data.ptr, 0, None)

    def _gathering(self, parts: tuple[ArrayForm, ...], dtype: DType) -> Gathering:
        return Gathering(self, [flat for part in parts if (flat := part.as_part())], dtype)

    def _new_kernel(self, table: tables.Table, dtype: DType) -> Kernel:
        match table:
            case tables.Sampling(basis="hadamard"):
                kind = HadamardSampling if table.m <= MOST_ROWS else WholeSampling
                return kind(self, table, dtype)
            case tables.Sampling():
                return FourierSampling(self, table, dtype)
            case tables.Cosine():
                return FourierSampling(self, _all_rows(table), dtype)
            case Sketch():
                return CudaSketch(self, table, dtype)
            case Rotation() if fits_shared_memory(self, table, dtype):
                return CudaRotation(self, table, dtype)
            case Rotation():
                return StepwiseRotation(self, table, dtype)
            case tables.Hadamard():
                return WholeHadamard(self, table, dtype)
            case tables.GivenSparse(matrix):
                return SparseProduct(self, matrix.T, dtype)
            case tables.RandomDense():
                step = len(table.columns) if table.stored else 0
                return in_tiles(self, table, dtype, self._generated, step)
            # The remaining kinds are built on the host, which is slow, so they are uploaded whole
            # and kept.
            case tables.Sparse():
                return SparseProduct(self, table.entries(table.columns), dtype)
        assert isinstance(table, tables.Dense)
        return DenseProduct(self, self.upload(table.entries(table.columns).astype(dtype)))

    def _generated(self, table: tables.RandomDense, columns: range, dtype: DType) -> Kernel:
        def generate() -> Array:
            entries = self.xp.empty((len(columns), table.m), dtype)
            span = np.int64(columns.start * table.m), np.int64(entries.size)
            stream = struct(table.stream.identity, np.uint64)
            arguments = entries, stream, *span, np.int32(table.gaussian), np.float64(table.scale)
            self.launch("random_entries", dtype, blocks_for(entries.size // 8 + 2), *arguments)
            return entries

        return DenseProduct(self, self.new_table(generate) if table.stored else generate())


def may_use_cufft(table: object) -> bool:
    """Whether some forms of arrays send a map with that table to cuFFT."""
    table = _all_rows(table) if isinstance(table, tables.Cosine) else table
    return isinstance(table, tables.Sampling) and table.basis != "hadamard" and not can_prune(table)


def _all_rows(table: tables.Cosine) -> tables.Sampling:
    rows = partial(np.arange, table.size, dtype=np.int64)
    return tables.Sampling("dct", table.size, range(table.size), table.size, rows, None, 1.0)
