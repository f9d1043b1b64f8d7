"""Divides a call's tiles among thread blocks. kernels/cuda/common/plan.cuh explains the scheme."""

from typing import NamedTuple

from fastjl.backends.common.bits import power_from

_MOST_TILES = 2**31 - 1
MOST_STEPS_PER_SUM = 1024  # bounds the rounding error of a running sum
# Let thread blocks idle for this fraction of the time, if that avoids partial sums and their
# launch.
_TOLERATED_IDLE = 0.06


class Tiling(NamedTuple):
    rows: int  # of the array with n columns
    columns: int
    first_column: int  # the array's index of the first tile's first column: zero or less
    tiles: int  # per group of rows
    steps: int = 1  # tiles per whole segment
    first_step: int = 0  # how many tiles of the first segment lie before the array
    row_bits: int = 0  # log2 of the rows in a group
    segment_length: int = 0  # DCT and DFT only
    # Hadamard only. A tile's index holds its row and its column, at these shifts.
    column_bits: int = 0
    row_shift: int = 0
    column_shift: int = 0
    stage_mask: int = 0  # a mask of the index bits that are transformed
    first_tile: int = 0  # counted from the operator's column 0
    tile_mask: int = 0  # the bits of a tile's number that its tile signs depend on

    @property
    def groups(self) -> int:
        return -(-self.rows >> self.row_bits)


class Partition(NamedTuple):
    blocks: int
    granularity: int  # ranges begin at multiples of this many tiles
    least: int  # such multiples in every thread block's range
    longer: int  # the first so many thread blocks take one more
    reductions: int
    team: int  # threads per output in add_partial_sums, so that each adds about eight numbers


class Outputs(NamedTuple):
    """The outputs that one launch computes, as columns of the array with m of them."""

    per_row: int  # in each row of a reduction
    first: int  # the first segment's first output, which may lie before the array
    per_segment: int
    total: int

    def fields(self) -> tuple[int, ...]:
        # Append ceil(2**31 / per_row), so that the kernel multiplies instead of dividing.
        return *self, -(-(2**31) // self.per_row)


class Strides(NamedTuple):
    """In bytes."""

    row: int
    column: int
    per_load: int = 0  # from one of a thread's loads to the next
    is_regular: int = 0  # whether that stride is the same for all of its loads


def _divides_evenly(count: int, blocks: int) -> bool:
    return count >= (1 - _TOLERATED_IDLE) * -(-count // blocks) * blocks


def partition_tiles(tiling: Tiling, resident: int, sums_per_element: float) -> Partition:
    """Gives equal ranges of tiles to as many thread blocks as the device runs at once."""
    groups = tiling.groups
    total = groups * tiling.tiles
    reductions = groups * -(-(tiling.tiles + tiling.first_step) // tiling.steps)
    if total > _MOST_TILES:
        raise ValueError(f"this call has {total} tiles, more than a launch can; split the batch")
    blocks, granularity = min(resident, total), 1
    if tiling.steps > MOST_STEPS_PER_SUM:
        blocks *= -(-total // (blocks * MOST_STEPS_PER_SUM))
    elif tiling.steps > 1:
        # Use fewer thread blocks if their partial sums would exceed half of what they read.
        blocks = max(1, min(blocks, int(total / (4 * sums_per_element))))
        if blocks < min(resident, groups) or _divides_evenly(groups, blocks):
            blocks, granularity = min(resident, groups), tiling.tiles
        elif tiling.steps % 2 == 0 and tiling.tiles % tiling.steps == 0:
            # If ranges are multiples of half a reduction, about every second one ends with a
            # reduction, and writes one set of partial sums less.
            half = tiling.steps // 2
            if total // half > blocks and _divides_evenly(total // half, blocks):
                granularity = half
    team = min(32, power_from(max(1, blocks // reductions // 8)))
    least, longer = divmod(total // granularity, blocks)
    return Partition(
        blocks=blocks,
        granularity=granularity,
        least=least,
        longer=longer,
        reductions=reductions,
        team=team,
    )
