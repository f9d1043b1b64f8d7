"""Deals a call's tiles to thread blocks. kernels/cuda/common/plan.cuh explains the words."""

from typing import NamedTuple

from fastjl.backends.common.bits import power_from

_MOST_TILES = 2**31 - 1
MOST_STEPS_PER_SUM = 1024  # bounds the rounding error of a running sum
_TOLERATED_IDLE = 0.06  # of the blocks' time, to spare the traffic and the launch that pieces take


class Tiling(NamedTuple):
    rows: int  # of the array with n columns
    columns: int
    first_column: int  # where the first tile or segment begins in it: zero or less
    tiles: int  # per group
    steps: int = 1  # tiles per whole segment
    first_step: int = 0  # how many of those the first segment lacks
    row_bits: int = 0  # log2 of the rows in a group
    segment_length: int = 0  # DCT and DFT only
    # Hadamard only. A tile's index holds its row and its column, at these shifts.
    column_bits: int = 0
    row_shift: int = 0
    column_shift: int = 0
    levels: int = 0  # a mask of the index bits that are transformed
    first_tile: int = 0  # counted from the operator's column 0
    tile_mask: int = 0  # the bits of that number on which tile signs depend

    @property
    def groups(self) -> int:
        return -(-self.rows >> self.row_bits)


class Shares(NamedTuple):
    blocks: int
    granule: int  # tiles are dealt this many at a time
    least: int  # granules for every block
    longer: int  # blocks that take one more
    units: int
    team: int  # threads that share a slot when pieces are joined, so that each adds about eight


class Outputs(NamedTuple):
    """The columns of the array with m of them that one launch deals with."""

    per_row: int  # of a unit
    first: int  # where the first segment's begin, which may be before the array
    per_segment: int
    total: int

    def fields(self) -> tuple[int, ...]:
        return *self, -(-(2**31) // self.per_row)  # the last spares a division


class Strides(NamedTuple):
    """In bytes."""

    row: int
    column: int
    packet: int = 0  # from one of a thread's packets to the next
    is_regular: int = 0  # whether that is the same for all of them


def _divides_evenly(count: int, blocks: int) -> bool:
    return count >= (1 - _TOLERATED_IDLE) * -(-count // blocks) * blocks


def deal(tiling: Tiling, resident: int, slots_per_element: float) -> Shares:
    """Equal shares for all the blocks that the device runs at once."""
    groups = tiling.groups
    total = groups * tiling.tiles
    units = groups * -(-(tiling.tiles + tiling.first_step) // tiling.steps)
    if total > _MOST_TILES:
        raise ValueError(f"this call has {total} tiles, more than a launch can; split the batch")
    blocks, granule = min(resident, total), 1
    if tiling.steps > MOST_STEPS_PER_SUM:
        blocks *= -(-total // (blocks * MOST_STEPS_PER_SUM))
    elif tiling.steps > 1:
        # A block's two pieces should together be no more than half of what it reads.
        blocks = max(1, min(blocks, int(total / (4 * slots_per_element))))
        if blocks < min(resident, groups) or _divides_evenly(groups, blocks):
            blocks, granule = min(resident, groups), tiling.tiles
        elif tiling.steps % 2 == 0 and tiling.tiles % tiling.steps == 0:
            # Dealt in halves of units, about every other share ends with a unit and saves a piece.
            half = tiling.steps // 2
            if total // half > blocks and _divides_evenly(total // half, blocks):
                granule = half
    team = min(32, power_from(max(1, blocks // units // 8)))
    least, longer = divmod(total // granule, blocks)
    return Shares(
        blocks=blocks, granule=granule, least=least, longer=longer, units=units, team=team
    )
