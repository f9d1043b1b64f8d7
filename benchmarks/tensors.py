"""A short CPU tensor beside the same NumPy array, where the call itself is most of the time."""

from collections.abc import Iterator
from functools import partial

import torch

import fastjl
from benchmarks.timing import Call, Effort, Record, check_close, ratios
from benchmarks.workloads import gaussian_rows


def measure(effort: Effort) -> Iterator[Record]:
    x = gaussian_rows(1, 768)[0]
    tensor = torch.from_numpy(x)
    inputs = {"NumPy": x, "tensor": tensor, "requires_grad": tensor.detach().requires_grad_()}
    for name, A in {"sors": fastjl.sors(128, 768), "sketch": fastjl.sketch(128, 768)}.items():
        check_close(name, A.apply(tensor).numpy(), A.to_dense() @ x)
        for method in (A.apply, A.matvec):
            calls: dict[str, Call] = {kind: partial(method, each) for kind, each in inputs.items()}
            yield from ratios(f"{name}, {method.__name__}, n = 768", calls, effort)
