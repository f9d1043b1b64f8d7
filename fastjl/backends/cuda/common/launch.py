"""Turns a kernel's plan into a prepared product, which needs only addresses and a stream."""

from typing import Any

import numpy as np

from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.kernels import THREADS, Variant, struct, variant
from fastjl.backends.cuda.common.plan import Outputs, Partition, Strides, Tiling, partition_tiles
from fastjl.backends.steps import Step


def tiled_launch(
    backend: CudaDevice,
    chosen: Variant,
    tiling: Tiling,
    outputs: Outputs,
    strides: tuple[Strides, Strides],
    on_device: tuple[object, ...],
    scale: "np.floating[Any]",
    sums_per_element: float = 0,
    sharers: int = 1,
) -> Step:
    """Prepares a kernel that follows common/plan.cuh, and the addition of its partial sums.

    `sums_per_element` is the number of a reduction's outputs over the size of a tile. It is 0 for a
    kernel that carries no sums from tile to tile. `sharers` thread blocks, along y, take each range
    of tiles, and each writes some of its outputs.
    """
    kernel = backend.launch.compiled(chosen)
    summed = tiling if sums_per_element else tiling._replace(steps=1, first_step=0)
    partition = partition_tiles(summed, max(1, kernel.resident_blocks // sharers), sums_per_element)
    plan = struct((*tiling, *partition, *outputs.fields(), *strides[0], *strides[1]))
    grid, arguments = (partition.blocks, sharers), (*on_device, plan, scale)
    add, partial_sum_bytes = None, 0
    if summed.steps > 1 and partition.granularity < tiling.tiles and partition.blocks > 1:
        sums = outputs.per_row << tiling.row_bits
        partial_sum_bytes = 2 * partition.blocks * sums * scale.itemsize
        add = backend.launch.compiled(variant("add_partial_sums", scale.dtype))
        add_grid = _grid_for_adding(partition, sums, add.resident_blocks)

    def run(x: int, out: int, partial_sums: int, stream: object) -> None:
        kernel.launch(grid, (x, out, partial_sums, *arguments), stream)
        if add:
            add.launch(add_grid, (partial_sums, out, plan), stream)

    return Step(run, partial_sum_bytes)


def _grid_for_adding(partition: Partition, sums: int, resident: int) -> tuple[int, int]:
    """The grid for add_partial_sums: x picks a reduction, and y is enough to fill the device."""
    lines = min(partition.reductions, partition.blocks)
    return lines, min(-(-sums * partition.team // THREADS), -(-resident // lines))
