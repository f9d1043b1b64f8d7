"""Plans the kernels in kernels/cuda/rotation, which rotate each point in shared memory."""

import numpy as np

from fastjl.backends.base import Kernel, kernel_for
from fastjl.backends.common.dtypes import FLOAT32, Array, DType
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.common.rotation_table import Rotation
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.fused import FusedKernel
from fastjl.backends.cuda.common.kernels import WARP, c_type, layout_of, variant
from fastjl.backends.cuda.rotation.chunks import Chunking, possible_chunkings
from fastjl.backends.steps import Step

_MOST_VALUES, _LONGEST_WINDOW = 32, 2**14
_MOST_TEAMS = 4  # of one warp each, in a thread block


@kernel_for("cuda", Rotation)
def _rotation(backend: CudaDevice, table: Rotation, dtype: DType) -> Kernel | None:
    fits = table.window <= _LONGEST_WINDOW and table.n * dtype.itemsize <= backend.shared_limit
    return CudaRotation(backend, table, dtype) if fits else None


class CudaRotation(FusedKernel[Rotation]):
    can_round = True

    def plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        for chunking in possible_chunkings(self.table) if self.dtype == FLOAT32 else ():
            is_aligned = all(form.takes_vector_loads(chunking.width) for form in (given, out))
            if is_aligned and chunking.shared_bytes <= self.backend.shared_limit:
                return self._in_chunks(chunking, given, out, adjoint)
        return self._by_shuffles(given, out, adjoint)

    def _in_chunks(
        self, chunking: Chunking, given: ArrayForm, out: ArrayForm, adjoint: bool
    ) -> Step:
        table, points = self.table, given.shape[0]
        chosen = chunking.variant(len(table.starts) // 2, adjoint, given.dtype, out.dtype)
        signs = table.derived(chunking, lambda _: self.backend.upload(chunking.signs(table)))
        (c, s), root = table.mixing, table.window**0.5
        factors = map(np.float32, (root, c, s / root))
        rest = signs, given.strides[0], out.strides[0], points, *factors
        return self.backend.launch.compiled(chosen).step(-(-points // chunking.teams), *rest)

    def _by_shuffles(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Step:
        table, (points, n), itemsize = self.table, given.shape, self.dtype.itemsize
        values = min(_MOST_VALUES, table.window // WARP)  # that each thread holds
        signs = table.derived("signs by thread", _signs_by_thread, self.backend, values)
        team = table.window // values
        fitting = min(_MOST_TEAMS, self.backend.shared_limit // (n * itemsize))
        teams = fitting if team == WARP else 1
        chosen = variant(
            "rotate",
            self.dtype,
            teams * n * itemsize,
            THREADS=teams * team,
            WINDOW=table.window,
            VALUES=values,
            TRANSFORMS=len(table.starts),
            TURNS=-(-(n + WARP - 1) // team),
            ADJOINT=adjoint,
            Input=c_type(given.dtype),
            Output=c_type(out.dtype),
            ARE_CONTIGUOUS=all(form.strides[1] == form.dtype.itemsize for form in (given, out)),
        )
        kernel = self.backend.launch.compiled(chosen)
        factors = map(self.dtype.type, (table.window**-0.5, *table.mixing))
        rest = signs, layout_of(given), layout_of(out), points, np.uint32(n), *factors
        return kernel.step(min(-(-points // teams), kernel.resident_blocks), *rest)


def _signs_by_thread(table: Rotation, backend: CudaDevice, values: int) -> Array:
    """A word for each transform and thread, with a bit for each of that thread's values."""
    bits = np.unpackbits(table.packed_signs(), bitorder="little").reshape(-1, values, WARP)
    places = np.arange(values, dtype=np.uint32)[:, None]
    return backend.upload((bits.astype(np.uint32) << places).sum(axis=1, dtype=np.uint32))
