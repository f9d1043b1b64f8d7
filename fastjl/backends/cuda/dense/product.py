"""Dense products: in a kernel of our own for a few points and in CUDA graphs, else in cuBLAS."""

from functools import partial
from typing import NamedTuple

import numpy as np

from fastjl.backends.base import Kernel, kernel_for
from fastjl.backends.column_tiles import in_tiles
from fastjl.backends.common import tables
from fastjl.backends.common.bits import power_from
from fastjl.backends.common.dtypes import Array, DType
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.cuda.common import capture
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.kernels import (
    THREADS,
    WARP,
    blocks_for,
    c_type,
    layout_of,
    struct,
    variant,
)
from fastjl.backends.cuda.common.plan import MOST_STEPS_PER_SUM
from fastjl.backends.steps import Step

FEW_POINTS = 4  # as many as our kernel takes in one read of the matrix
_LEAST_STEPS = 16  # the least terms per thread, or adding up the threads' sums would dominate
# cuBLAS may add an entry's terms one by one, so that its error grows as their square root. In
# float32 it is about 1e-6 for this many.
_MOST_TERMS = 4096


class Product(NamedTuple):
    points: int
    terms: int
    outputs: int
    term_stride: int  # in the matrix, in entries
    output_stride: int
    team: int  # the threads that share an output
    team_is_a_warp: bool  # if terms are contiguous. Otherwise neighbours take different outputs
    terms_per_split: int
    point_groups: int  # thread blocks along the points, and along the outputs
    output_groups: int


@kernel_for("cuda", tables.Dense)
def _uploaded(backend: CudaDevice, table: tables.Dense, dtype: DType) -> Kernel:
    return DenseProduct(backend, backend.upload(table.entries(table.columns).astype(dtype)))


@kernel_for("cuda", tables.RandomDense)
def _random(backend: CudaDevice, table: tables.RandomDense, dtype: DType) -> Kernel:
    step = len(table.columns) if table.stored else 0
    return in_tiles(backend, table, dtype, partial(_generated, backend), step)


def _generated(
    backend: CudaDevice, table: tables.RandomDense, columns: range, dtype: DType
) -> Kernel:
    def generate() -> Array:
        entries = backend.xp.empty((len(columns), table.m), dtype)
        span = np.int64(columns.start * table.m), np.int64(entries.size)
        stream = struct(table.stream.identity, np.uint64)
        arguments = entries, stream, *span, np.int32(table.gaussian), np.float64(table.scale)
        backend.launch("random_entries", dtype, blocks_for(entries.size // 8 + 2), *arguments)
        return entries

    return DenseProduct(backend, backend.new_table(generate) if table.stored else generate())


class DenseProduct(Kernel):
    def __init__(self, backend: CudaDevice, transposed: Array) -> None:
        self.backend, self.transposed = backend, transposed

    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        backend, matrix = self.backend, self.transposed.T if adjoint else self.transposed
        own = self._in_own_kernel(given, matrix, out)  # now, since a capture may not load a kernel
        if given.shape[0] <= FEW_POINTS:
            return own
        library = backend.on_arrays(partial(self._in_cublas, matrix), given, out)

        def run(x: int, out: int, *_: object) -> None:
            backend.execute(own if capture.is_active(backend.xp) else library, x, out)

        return Step(run, 0, True)

    def _in_own_kernel(self, x: ArrayForm, matrix: Array, out: ArrayForm) -> Step:
        (points, terms), outputs, real = x.shape, out.shape[1], matrix.dtype
        at_once, compiled = 1 if points == 1 else FEW_POINTS, self.backend.launch.compiled
        kernel = compiled(variant("dense_product", real, 0, Input=c_type(x.dtype), POINTS=at_once))
        add = compiled(variant("add_splits", real))
        term_stride, output_stride = (stride // real.itemsize for stride in matrix.strides)
        is_a_warp = term_stride == 1 and terms >= WARP
        team = min(THREADS // min(WARP, power_from(outputs)), power_from(-(-terms // _LEAST_STEPS)))
        team = WARP if is_a_warp else team
        groups = -(-points // at_once), -(-outputs * team // THREADS)
        filling = max(1, kernel.resident_blocks // (groups[0] * groups[1]))
        steps = min(MOST_STEPS_PER_SUM, max(_LEAST_STEPS, -(-terms // (team * filling))))
        splits = -(-terms // (team * steps))
        shape = points, terms, outputs, term_stride, output_stride
        product = struct(Product(*shape, team, is_a_warp, team * steps, *groups))
        partial = ArrayForm.contiguous((points, splits * outputs), real)
        source, target, between = layout_of(x), layout_of(out), layout_of(partial)
        grid = (blocks_for(groups[0] * groups[1] * splits * THREADS),)
        if splits == 1:
            return Step(
                lambda x, out, _, stream: kernel.launch(
                    grid, (x, source, matrix, out, target, product), stream
                )
            )
        count = points * outputs

        def run(x: int, out: int, work: int, stream: object) -> None:
            kernel.launch(grid, (x, source, matrix, work, between, product), stream)
            arguments = work, out, target, count, 1, splits, outputs
            add.launch((blocks_for(WARP * count),), arguments, stream)

        return Step(run, count * splits * real.itemsize)

    def _in_cublas(self, matrix: Array, x: Array, out: Array) -> None:
        xp, (terms, outputs) = self.backend.xp, matrix.shape
        self.backend.require_library("cuBLAS")
        for rows in self.backend.row_chunks(x.shape[0], terms + -(-terms // _MOST_TERMS) * outputs):
            points, target = self.backend.cast(x[rows], matrix.dtype), out[rows]
            if terms > _MOST_TERMS:
                target[...] = self._in_splits(points, matrix)
            elif target.flags.c_contiguous:
                xp.dot(points, matrix, out=target)
            else:
                target[...] = xp.dot(points, matrix)

    def _in_splits(self, points: Array, matrix: Array) -> Array:
        """Splits the long sums in one batched product, and adds the partial sums in float64."""
        xp, (splits, rest) = self.backend.xp, divmod(len(matrix), _MOST_TERMS)
        whole = splits * _MOST_TERMS
        left = points[:, :whole].reshape(len(points), splits, _MOST_TERMS).transpose(1, 0, 2)
        right = matrix[:whole].reshape(splits, _MOST_TERMS, -1)
        sums = xp.matmul(left, right).sum(axis=0, dtype=np.float64)
        if rest:
            sums += xp.dot(points[:, whole:], matrix[whole:])
        return sums
