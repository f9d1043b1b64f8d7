"""The Python time of a repeated call on the GPU, with CUDA's own functions stubbed."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from typing import Any
from unittest import mock

import fastjl
from benchmarks.counts import virtual_gpu
from benchmarks.timing import Call, Effort, Record, side_by_side
from fastjl.backends.cuda import kernels


def _bare_launch(cupy: Any, call: Call) -> Call:
    """The first kernel of `call`, as a plain RawKernel with the same arguments."""
    launch = kernels.Compiled.launch
    with mock.patch.object(kernels.Compiled, "launch", autospec=True, side_effect=launch) as spy:
        call()
    compiled, grid, arguments = spy.call_args_list[0].args
    chosen = compiled.variant
    kernel = cupy.RawKernel(kernels.source(chosen), chosen.kernel, options=kernels.OPTIONS)
    kernel.compile()
    return partial(kernel, grid, (chosen.threads,), arguments, shared_mem=chosen.shared_bytes)


def measure(effort: Effort) -> Iterator[Record]:
    cupy = virtual_gpu().install()
    cases: list[tuple[str, fastjl.Basis, int]] = [
        ("Hadamard, n = 2^12: one launch", "hadamard", 2**12),
        ("Hadamard, n = 2^18: two launches", "hadamard", 2**18),
        ("DCT, n = 2^18: two launches", "dct", 2**18),
    ]
    for case, basis, n in cases:
        A, x = fastjl.sors(256, n, basis=basis, seed=0), cupy.ones(n, "f")
        matvec, with_out = partial(A.matvec, x), partial(A.apply, x, out=A.matvec(x))
        calls: dict[str, Call] = {
            "bare RawKernel": _bare_launch(cupy, matvec),
            "matvec": matvec,
            "out=": with_out,
        }
        with virtual_gpu().stubbed(warm_up=matvec):
            timings = side_by_side(calls, effort)
        for name, timing in timings.items():
            ratio = timing.median / timings["bare RawKernel"].median
            yield {"case": case, "name": name, "ratio": ratio, "seconds": asdict(timing)}
