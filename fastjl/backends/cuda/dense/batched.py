"""Launches kernels/cuda/dense/batched.cu."""

from typing import NamedTuple

from fastjl.backends.common.dtypes import Array
from fastjl.backends.cuda.common.kernels import Launcher, blocks_for, struct

_ROWS_PER_THREAD = 8


class Sizes(NamedTuple):
    threads: int
    inner: int  # the length of the stacks' second axis
    rows: int
    depth: int
    columns: int
    adds: bool


def multiply_stacks(
    launch: Launcher, a: Array, b: Array, out: Array, scale: float, adds: bool
) -> None:
    outer, inner, rows, columns = out.shape
    height = _ROWS_PER_THREAD if 2 * rows > _ROWS_PER_THREAD else 1
    threads = outer * inner * -(-rows // height) * columns
    sizes = struct(Sizes(threads, inner, rows, a.shape[-1], columns, adds))
    strides = (struct(tuple(step // x.itemsize for step in x.strides)) for x in (a, b, out))
    stacks = [each for pair in zip((a, b, out), strides, strict=True) for each in pair]
    arguments = *stacks, sizes, out.dtype.type(scale)
    launch("batched_product", out.dtype, blocks_for(threads), *arguments, HEIGHT=height)
