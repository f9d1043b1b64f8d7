"""What the general kernels are told about an array. This mirrors kernels/cuda/chunks.cuh."""

from typing import NamedTuple

CHUNK = 8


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
