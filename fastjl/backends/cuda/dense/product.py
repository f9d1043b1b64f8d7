"""Dense products: in a kernel of our own for a few points and in CUDA graphs, else in cuBLAS."""

from typing import NamedTuple

import numpy as np

from fastjl.backends.base import Prepared, StoredProduct
from fastjl.backends.common.bits import power_from
from fastjl.backends.common.dtypes import Array, DType
from fastjl.backends.common.forms import ArrayForm, form_of
from fastjl.backends.common.plans import planned
from fastjl.backends.cuda.common import capture
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.kernels import (
    THREADS,
    Compiled,
    blocks_for,
    c_type,
    layout_of,
    struct,
    variant,
)
from fastjl.backends.cuda.common.plan import MOST_STEPS_PER_SUM

FEW_POINTS = 4  # as many as our kernel takes in one read of the matrix
_WARP = 32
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


class DenseProduct(StoredProduct[CudaDevice]):
    def prepare(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Prepared | None:
        matrix = self.transposed.T if adjoint else self.transposed
        return self._plan(given, matrix, out) if given.shape[0] <= FEW_POINTS else None

    def _kernels(self, given: DType, points: int) -> tuple[Compiled, Compiled]:
        """The product of that many points at once, and the sum of its splits."""
        compiled, real = self.backend.launch.compiled, self.transposed.dtype
        product = variant("dense_product", real, 0, Input=c_type(given), POINTS=points)
        return compiled(product), compiled(variant("add_splits", real))

    def _plan(self, x: ArrayForm, matrix: Array, out: ArrayForm) -> Prepared:
        (points, terms), outputs, real = x.shape, out.shape[1], matrix.dtype
        at_once = 1 if points == 1 else FEW_POINTS
        kernel, add = self._kernels(x.dtype, at_once)
        term_stride, output_stride = (stride // real.itemsize for stride in matrix.strides)
        is_a_warp = term_stride == 1 and terms >= _WARP
        team = min(
            THREADS // min(_WARP, power_from(outputs)), power_from(-(-terms // _LEAST_STEPS))
        )
        team = _WARP if is_a_warp else team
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
            return Prepared(
                lambda x, out, _, stream: kernel.launch(
                    grid, (x, source, matrix, out, target, product), stream
                )
            )
        count = points * outputs

        def run(x: int, out: int, work: int, stream: object) -> None:
            kernel.launch(grid, (x, source, matrix, work, between, product), stream)
            arguments = work, out, target, count, 1, splits, outputs
            add.launch((blocks_for(_WARP * count),), arguments, stream)

        return Prepared(run, count * splits * real.itemsize)

    def _multiply(self, x: Array, matrix: Array, out: Array) -> None:
        xp, (terms, outputs) = self.backend.xp, matrix.shape
        if len(x) <= FEW_POINTS or capture.is_active(xp):
            # Do not cache this plan: it would keep alive a matrix that is generated for each call.
            self.backend.execute(self._plan(form_of(x), matrix, form_of(out)), x.data.ptr, out)
            return
        self.backend.require_library("cuBLAS")
        # A capture of this call will need them, and may not load a kernel.
        planned(self._kernels, x.dtype, FEW_POINTS, key=(DenseProduct, matrix.dtype))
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
