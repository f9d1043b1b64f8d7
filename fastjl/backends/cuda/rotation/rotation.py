"""Plans kernels/cuda/rotation/rotate.cu, which rotates each point in shared memory."""

import numpy as np

from fastjl.backends.base import Prepared
from fastjl.backends.common.dtypes import Array, DType
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.common.rotation_table import Rotation
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.kernels import c_type, layout_of, variant
from fastjl.backends.cuda.common.planned import PlannedKernel

_WARP, _MOST_VALUES, _LONGEST_WINDOW = 32, 32, 2**14
_MOST_TEAMS = 4  # of one warp each, in a thread block


def fits_shared_memory(backend: CudaDevice, table: Rotation, dtype: DType) -> bool:
    return table.window <= _LONGEST_WINDOW and table.n * dtype.itemsize <= backend.shared_limit


class CudaRotation(PlannedKernel[Rotation]):
    def __init__(self, backend: CudaDevice, table: Rotation, dtype: DType) -> None:
        super().__init__(backend, table, dtype)
        self.values = min(_MOST_VALUES, table.window // _WARP)  # that each thread holds
        self.signs = table.derived((backend, "signs"), _signs_by_thread, backend, self.values)

    def _plan(self, given: ArrayForm, out: ArrayForm, adjoint: bool) -> Prepared:
        table, (points, n), itemsize = self.table, given.shape, self.dtype.itemsize
        team = table.window // self.values
        fitting = min(_MOST_TEAMS, self.backend.shared_limit // (n * itemsize))
        teams = fitting if team == _WARP else 1
        chosen = variant(
            "rotate",
            self.dtype,
            teams * n * itemsize,
            THREADS=teams * team,
            WINDOW=table.window,
            VALUES=self.values,
            TRANSFORMS=len(table.starts),
            TURNS=-(-(n + _WARP - 1) // team),
            ADJOINT=adjoint,
            Input=c_type(given.dtype),
            ARE_CONTIGUOUS=all(form.strides[1] == form.dtype.itemsize for form in (given, out)),
        )
        kernel = self.backend.launch.compiled(chosen)
        grid = (min(-(-points // teams), kernel.resident_blocks),)
        factors = map(self.dtype.type, (table.window**-0.5, *table.mixing))
        rest = self.signs, layout_of(given), layout_of(out), points, np.uint32(n), *factors
        return Prepared(lambda x, out, _work, stream: kernel.launch(grid, (x, out, *rest), stream))


def _signs_by_thread(table: Rotation, backend: CudaDevice, values: int) -> Array:
    """A word for each transform and thread, with a bit for each of that thread's values."""
    bits = np.unpackbits(table.packed_signs(), bitorder="little").reshape(-1, values, _WARP)
    places = np.arange(values, dtype=np.uint32)[:, None]
    return backend.upload((bits.astype(np.uint32) << places).sum(axis=1, dtype=np.uint32))
