"""Checks and times `GradientSketch` on a transformer with random weights."""

import importlib
from contextlib import ExitStack
from dataclasses import asdict

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from benchmarks.gpu import arrays
from benchmarks.gpu.cases import Run
from benchmarks.sketched_passes import passes
from benchmarks.timing import BRIEF, SMOKE, check_close, side_by_side
from fastjl.torch import GradientSketch


class Transformer(nn.Module):
    def __init__(self, words: int, length: int, width: int, layers: int) -> None:
        super().__init__()
        self.words, self.places = nn.Embedding(words, width), nn.Embedding(length, width)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(layers + 1))
        self.inputs = nn.ModuleList(nn.Linear(width, 7 * width) for _ in range(layers))
        self.outputs = nn.ModuleList(nn.Linear(5 * width, width) for _ in range(layers))
        nn.init.normal_(self.words.weight, std=0.02)

    def forward(self, tokens: Tensor) -> Tensor:
        x = self.words(tokens) + self.places(torch.arange(tokens.shape[1], device=tokens.device))
        width = x.shape[-1]
        for norm, widen, narrow in zip(self.norms, self.inputs, self.outputs, strict=False):
            *given, hidden = widen(norm(x)).split([width] * 3 + [4 * width], -1)
            query, key, value = (
                e.unflatten(-1, (-1, min(64, width))).transpose(1, 2) for e in given
            )
            heads = nn.functional.scaled_dot_product_attention(query, key, value, is_causal=True)
            x = x + narrow(torch.cat([heads.transpose(1, 2).flatten(2), hidden.relu()], -1))
        return self.norms[-1](x) @ self.words.weight.T

    def losses(self, tokens: Tensor) -> Tensor:
        logits, targets = self(tokens).flatten(0, 1).float(), tokens.roll(-1, 1).flatten()
        losses = nn.functional.cross_entropy(logits, targets, reduction="none")
        return losses.view_as(tokens).sum(1)


def measure(dtype: str, run: Run) -> None:
    full = 50257, 128, 768, 6
    words, length, *_ = sizes = run.effort.choose(full, full, (50, 3, 8, 1))
    torch.manual_seed(0)
    model, m = (
        Transformer(*sizes).to("cuda", getattr(torch, dtype)),
        run.effort.choose(8192, 8192, 64),
    )
    tokens = torch.randint(words, (run.effort.choose(8, 8, 2), length)).cuda()
    with ExitStack() as stack:
        if run.is_virtual:
            kernels = importlib.import_module("tests.virtual_gpu.torch_kernels")
            stack.enter_context(kernels.AllThroughTheHost())
            stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        sketch = GradientSketch(model, m)
        alone = sketch.take(model.losses(tokens[-1:]))
        rows = sketch.take(model.losses(tokens))
        tolerance = 0.05 if dtype == "bfloat16" else 0.005  # the second allows for TF32
        check_close("the last text", rows[-1:].cpu().numpy(), alone.cpu().numpy(), tolerance)
        if run.is_warm_up:
            return
        calls = passes(model, lambda: model.losses(tokens), m)
        timings = side_by_side(calls, run.effort.choose(BRIEF, SMOKE, SMOKE), arrays.event_clock())
    seconds = {name: asdict(timing) for name, timing in timings.items()}
    run.record({"seconds": seconds, "replayed": sketch.replayed})
