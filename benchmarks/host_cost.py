"""The Python time of a repeated call on the GPU, with CUDA's own functions stubbed."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import fastjl
from benchmarks.counts import virtual_gpu
from benchmarks.timing import SHORT_TURNS, Call, Effort, Record, ratios
from benchmarks.workloads import transformer_shapes
from fastjl.backends.cuda.common import kernels

_BARE = "one bare RawKernel"


def _bare_launch(cupy: Any, call: Call) -> Call:
    """The first kernel of `call`, as a plain RawKernel with the same arguments."""
    launch = kernels.Compiled.launch
    with mock.patch.object(kernels.Compiled, "launch", autospec=True, side_effect=launch) as spy:
        call()
    compiled, grid, arguments, _ = spy.call_args_list[0].args
    chosen = compiled.variant
    kernel = cupy.RawKernel(kernels.source(chosen), chosen.kernel, options=kernels.OPTIONS)
    kernel.compile()
    return partial(kernel, grid, (chosen.threads,), arguments, shared_mem=chosen.shared_bytes)


def _stubbed_ratios(case: str, calls: dict[str, Call], effort: Effort) -> list[Record]:
    ours = [call for name, call in calls.items() if name != _BARE]  # its addresses are stale
    with virtual_gpu().stubbed(warm_up=lambda: [call() for call in ours]):
        return ratios(case, calls, effort.choose(SHORT_TURNS, effort, effort))


def measure(effort: Effort) -> Iterator[Record]:
    cupy, torch = virtual_gpu().install(), virtual_gpu().install_with_torch()
    for case, A in {
        "Hadamard, n = 2^12: one launch": fastjl.sors(256, 2**12, seed=0),
        "Hadamard, n = 2^18: two launches": fastjl.sors(256, 2**18, seed=0),
        "DCT, n = 2^18: two launches": fastjl.sors(256, 2**18, basis="dct", seed=0),
        "sketch, n = 2^18: two launches": fastjl.sketch(256, 2**18, seed=0),
        "E = BC, n = 2^18: three launches": fastjl.block_sors(256, 2**18, m1=256, seed=0),
    }.items():
        x, tensor = cupy.ones(A.shape[1], "f"), torch.ones(A.shape[1]).cuda()
        matvec = partial(A.matvec, x)
        calls: dict[str, Call] = {
            "CuPy": matvec,
            "out=": partial(A.apply, x, out=matvec()),
            "tensor": partial(A.matvec, tensor),
            "requires_grad": partial(A.matvec, tensor.detach().requires_grad_()),
            _BARE: _bare_launch(cupy, matvec),
        }
        yield from _stubbed_ratios(case, calls, effort)

    shapes = transformer_shapes(effort.choose(768, 64, 4), layers=12)
    n = sum(map(math.prod, shapes))
    arrays = [cupy.empty((1, *shape), "f") for shape in shapes]
    tensors = {i: torch.empty(1, *shape, device="cuda") for i, shape in enumerate(shapes)}
    for name, A in {"sketch": fastjl.sketch(4096, n), "Hadamard": fastjl.sors(4096, n)}.items():
        calls = {
            "one CuPy array": partial(A.apply, cupy.empty((1, n), "f")),
            "148 CuPy arrays": partial(A.apply_parts, arrays),
            "148 tensors": partial(A.apply_parts, tensors),
        }
        yield from _stubbed_ratios(f"{name}, GPT-2", calls, effort)
