"""Turns a kernel's plan into a prepared product, which needs only addresses and a stream."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastjl.backends.base import Prepared
from fastjl.backends.common.forms import ArrayForm
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.kernels import THREADS, Variant, struct, variant
from fastjl.backends.cuda.common.plan import Outputs, Shares, Strides, Tiling, deal


def tiled_launch(
    backend: CudaDevice,
    chosen: Variant,
    tiling: Tiling,
    outputs: Outputs,
    strides: tuple[Strides, Strides],
    on_device: tuple[object, ...],
    scale: "np.floating[Any]",
    slots_per_element: float = 0,
) -> Prepared:
    """A kernel of common/plan.cuh's kind, and then the one that adds its partial sums, if any.

    `slots_per_element` is 0 for a kernel that keeps no sums.
    """
    kernel = backend.launch.compiled(chosen)
    dealt = tiling if slots_per_element else tiling._replace(steps=1, first_step=0)
    shares = deal(dealt, kernel.resident_blocks, slots_per_element)
    plan = struct((*tiling, *shares, *outputs.fields(), *strides[0], *strides[1]))
    grid, arguments = (shares.blocks,), (*on_device, plan, scale)
    join, piece_bytes = None, 0
    if dealt.steps > 1 and shares.granule < tiling.tiles and shares.blocks > 1:
        slots = outputs.per_row << tiling.row_bits
        piece_bytes = 2 * shares.blocks * slots * scale.itemsize
        join = backend.launch.compiled(variant("add_partial_sums", scale.dtype))
        join_grid = _join_grid(shares, slots, join.resident_blocks)

    def run(x: int, out: int, pieces: int, stream: object) -> None:
        kernel.launch(grid, (x, out, pieces, *arguments), stream)
        if join:
            join.launch(join_grid, (pieces, out, plan), stream)

    return Prepared(run, piece_bytes)


def _join_grid(shares: Shares, slots: int, resident: int) -> tuple[int, int]:
    """A line of blocks for each unit that may have pieces, long enough to fill the device."""
    lines = min(shares.units, shares.blocks)
    return lines, min(-(-slots * shares.team // THREADS), -(-resident // lines))


def one_after_another(steps: Sequence[Prepared]) -> Prepared:
    """All on the same arrays."""

    def run(*arguments: Any) -> None:
        for step in steps:
            step.run(*arguments)

    return steps[0] if len(steps) == 1 else Prepared(run, max(step.work_bytes for step in steps))


def in_row_chunks(
    backend: CudaDevice,
    plan: Callable[[int], Prepared],
    advanced: Callable[[Any, int], Any],
    out: ArrayForm,
    work_per_row: int,
) -> Prepared:
    """Keeps the work array small. plan(count) takes that many rows, from advanced(x, first) on."""
    chunks = backend.row_chunks(out.shape[0], work_per_row)
    by_count = {count: plan(count) for count in {rows.stop - rows.start for rows in chunks}}

    def chunk(first: int, step: Prepared) -> Prepared:
        def run(x: Any, target: int, *rest: Any) -> None:
            step.run(advanced(x, first), target + first * out.strides[0], *rest)

        return Prepared(run, step.work_bytes) if first else step

    return one_after_another([chunk(c.start, by_count[c.stop - c.start]) for c in chunks])
