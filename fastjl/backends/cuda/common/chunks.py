"""What the general kernels are told about an array. This mirrors kernels/cuda/common/chunks.cuh."""

from typing import NamedTuple

CHUNK = 8


class Geometry(NamedTuple):
    units: int = 0  # blocks in all rows together
    blocks: int = 0  # per row
    first_block: int = 0
    size: int = 0  # columns per block
    start: int = 0  # the columns that the array holds
    stop: int = 0
    m: int = 0  # kept rows
    levels: int = 0  # log2 of the FFTs' length
    first_step: int = 0
    last_step: int = 1
    splits: int = 1  # thread blocks that share a unit's steps
    cosine: int = 0  # DCT, or else DFT
