"""The sizes that kernels/cuda/common/chunks.cuh takes. The two structs must match."""

from typing import NamedTuple

CHUNK = 8


class Geometry(NamedTuple):
    row_blocks: int = 0  # rows times blocks
    blocks: int = 0  # per row
    first_block: int = 0
    size: int = 0  # columns per block
    start: int = 0  # the array holds the operator's columns [start, stop)
    stop: int = 0
    m: int = 0  # kept rows
    stages: int = 0  # log2 of the FFTs' length
    first_step: int = 0
    last_step: int = 1
    splits: int = 1  # thread blocks among which a row block's steps are divided
    cosine: int = 0  # DCT, or else DFT
