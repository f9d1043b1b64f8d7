"""Per-sample gradients by layer: against the joined array, and against other projectors."""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import ml_dtypes
import numpy as np
import torch
from trak import projectors as trak

import fastjl
from benchmarks.timing import Call, Effort, Record, check_close, side_by_side
from benchmarks.workloads import W5, gaussian_rows, transformer_shapes
from examples.gradients import digits_and_model, per_sample_gradients
from fastjl.torch import GradientProjector

CPU = torch.device("cpu")
# A dense projector's time grows with its outputs, and all of W5's would take many minutes.
PEERS_OUTPUTS_ON_W5, PEERS_BLOCK_ON_W5 = 64, 32


def parts_against_joined(make: Any, m: int, width: int, batch: int) -> dict[str, Call]:
    shapes = transformer_shapes(width)
    edges = np.cumsum([math.prod(shape) for shape in shapes])
    joined = gaussian_rows(batch, edges[-1]).astype(ml_dtypes.bfloat16)
    pieces = zip(np.split(joined, edges[:-1], axis=1), shapes, strict=True)
    parts = [piece.reshape(batch, *shape).copy() for piece, shape in pieces]
    tensors = [torch.from_numpy(part.view(np.int16)).view(torch.bfloat16) for part in parts]
    A = make(m, edges[-1], seed=0)
    check_close("apply_parts", A.apply_parts(parts), A.apply(joined))
    check_close("tensors", A.apply_parts(tensors).numpy(), A.apply(joined))
    return {
        "joined": partial(A.apply, joined),
        "NumPy parts": partial(A.apply_parts, parts),
        "torch parts": partial(A.apply_parts, tensors),
    }


def projectors(grads: Any, m: int, peers_m: int, block: int, stored: bool) -> dict[str, Call]:
    from dattri.func import projection as dattri  # the other sections run without it

    n = sum(part[0].numel() for part in grads.values())
    contenders = {"GradientProjector": GradientProjector(n, m)}
    for kind in ("normal", "rademacher"):
        contenders[f"TRAK {kind}"] = trak.BasicProjector(n, peers_m, 0, kind, CPU, block)
        contenders[f"dattri {kind}"] = dattri.BasicProjector(n, peers_m, 0, kind, CPU, block)
    if stored:
        contenders["TRAK, stored"] = trak.BasicSingleBlockProjector(n, m, 0, "normal", CPU)
    contenders["dattri random_mask"] = dattri.BasicProjector(n, m, 0, "random_mask", CPU)
    calls: dict[str, Call] = {
        name: partial(each.project, grads, 0) for name, each in contenders.items()
    }
    joined = torch.cat([part.flatten(1) for part in grads.values()], 1)
    expected = fastjl.sketch(m, n, seed=0).apply(joined).numpy() * math.sqrt(m)
    check_close("GradientProjector", calls["GradientProjector"]().numpy(), expected)
    # At its best: it then reads m numbers per point and nothing else.
    mask = dattri.BasicProjector(n, m, 0, "random_mask", CPU, dtype=joined.dtype)
    return {**calls, "the same, already joined": partial(mask.project, joined, 0)}


def _cases(effort: Effort) -> Iterator[tuple[str, dict[str, Call], Effort]]:
    sizes = [(2048, 128, 8), (8192, 512, 4), (32768, 512, 4)]
    many_turns = replace(effort, turns=effort.choose(40, 1, 1), turn_seconds=0, settle_seconds=0)
    for m, width, batch in effort.choose(sizes, sizes[:1], [(16, 1, 1)]):
        for make in (fastjl.sketch, fastjl.sors):
            name = f"{make.__name__}, m = {m}, width {width}"
            yield name, parts_against_joined(make, m, width, batch), many_turns

    work = W5.shrunk(effort.choose(1, 64, 4096))
    grads = {"all": torch.from_numpy(work.data()).bfloat16()}
    peers_m = min(work.m, PEERS_OUTPUTS_ON_W5)
    name = f"W5, where the dense peers make {peers_m} of its {work.m} outputs"
    yield name, projectors(grads, work.m, peers_m, PEERS_BLOCK_ON_W5, stored=False), effort

    m = effort.choose(2048, 256, 16)
    grads = per_sample_gradients(*digits_and_model(effort.choose(64, 64, 2)))
    yield "the example's model", projectors(grads, m, m, min(m, 100), stored=True), effort


def measure(effort: Effort) -> Iterator[Record]:
    for case, calls, turns in _cases(effort):
        timings = side_by_side(calls, turns)
        first = next(iter(timings.values())).median
        for name, timing in timings.items():
            ratio = timing.median / first
            yield {"case": case, "name": name, "ratio": ratio, "seconds": asdict(timing)}
