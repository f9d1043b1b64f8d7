"""The thread blocks that kernels/cuda/sketch/staged.cu can have."""

from typing import NamedTuple

from fastjl.backends.common.dtypes import FLOAT32, DType
from fastjl.backends.common.sketch_table import TileShape
from fastjl.backends.cuda.common.kernels import Variant, c_type, variant
from fastjl.backends.cuda.common.registers import most_threads_for, resident_blocks_for
from fastjl.backends.cuda.sketch.block import tile_settings

COPIED_NUMBERS = 8  # by one copy of 16 bytes
LEAST_ARCHITECTURE = 80
_STAGES = 4, 3, 2
_STRIP_LANES = 16
_LINE_BYTES, _RESERVED_BYTES = 128, 1024  # of shared memory: all banks, and CUDA's own per block


class Staging(NamedTuple):
    shape: TileShape
    stages: int

    @property
    def strips(self) -> int:
        """For each warp. Two spare the commonest tile a barrier."""
        return 2 if self.shape == (32, 32) else 1

    @property
    def threads(self) -> int:
        return 2 * self.shape.lanes // self.strips

    @property
    def words(self) -> int:
        """The registers of a thread's arrays: values and addresses, H, and a batch of sums."""
        return self.shape.rows // 32 * (18 * self.strips + 12) + 16 + 32

    @property
    def stage_bytes(self) -> int:
        size = 2 * self.shape.size + 4 * self.shape.record_words
        return -(-size // _LINE_BYTES) * _LINE_BYTES

    @property
    def shared_bytes(self) -> int:
        return self.shape.size * FLOAT32.itemsize + self.stages * self.stage_bytes

    def variant(self, given: DType, is_ragged: bool, kinds: int) -> Variant:
        return variant(
            "sketch_staged",
            FLOAT32,
            self.shared_bytes,
            THREADS=self.threads,
            RESIDENT_BLOCKS=resident_blocks_for(self.threads, self.words),
            LANES=self.shape.lanes,
            STRIPS=self.strips,
            STAGES=self.stages,
            STAGE_BYTES=self.stage_bytes,
            IS_RAGGED=is_ragged,
            Input=c_type(given),
            KINDS=kinds,
            **tile_settings(self.shape),
        )


def best_staging(shape: TileShape, shared_limit: int) -> Staging | None:
    """The most stages at which two thread blocks fit a multiprocessor, or else one."""
    options = [Staging(shape, stages) for stages in _STAGES]
    has_registers = options[0].threads <= most_threads_for(options[0].words)
    if not (has_registers and shape.lanes >= _STRIP_LANES and shape.shift_bytes == 1):
        return None
    rooms = (shared_limit - _RESERVED_BYTES) // 2, shared_limit
    return next((each for room in rooms for each in options if each.shared_bytes <= room), None)
