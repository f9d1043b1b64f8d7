"""Ways to embed the per-sample gradients of eight linear layers: their errors and their times."""

import math
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from torch import Tensor

import fastjl
from benchmarks.language_model import backward, model_and_tokens
from benchmarks.timing import Effort, Record, check_close, side_by_side

Layers = list[tuple[Tensor, Tensor]]  # each layer's factors, of shape (texts, tokens, side)
Embed = Callable[[], Tensor]
_DAMPING = 0.1  # of a covariance's mean eigenvalue


def _factors(effort: Effort) -> Layers:
    """The inputs and the outputs' gradients in the model's two middle blocks."""
    model, tokens = model_and_tokens(effort, effort.choose(24, 8, 3), 128)
    layers: Layers = []

    def record(layer: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        output.register_hook(lambda gradient: layers.append((inputs[0].detach(), gradient)))

    for layer in model.transformer.h[2:4].modules():
        if type(layer).__name__ == "Conv1D":
            layer.register_forward_hook(record)
    backward(model, tokens)
    return layers


def _whitened(factor: Tensor) -> Tensor:
    """As K-FAC does it: by the inverse square root of the covariance over all tokens."""
    terms = factor.flatten(0, 1).double()
    values, vectors = torch.linalg.eigh(terms.T @ terms / len(terms))
    return factor @ (vectors / (values + _DAMPING * values.mean()).sqrt() @ vectors.T).float()


def _formed(layers: Layers, m: int, seed: int) -> Embed:
    """Two texts at a time, which keeps the gradients in cache."""
    sizes = [left.shape[2] * right.shape[2] for left, right in layers]
    operators = [fastjl.sketch(m, n, seed=100 * seed + i) for i, n in enumerate(sizes)]

    def embed(A: fastjl.Operator, left: Tensor, right: Tensor) -> Tensor:
        pairs = zip(left.split(2), right.split(2), strict=True)
        return torch.cat([A.apply((a.mT @ b).flatten(1)) for a, b in pairs])

    return lambda: _total([embed(A, *pair) for A, pair in zip(operators, layers, strict=True)])


def _outer_sketch(layers: Layers, m: int, seed: int) -> Embed:
    sides = [(left.shape[2], right.shape[2]) for left, right in layers]
    operators = [fastjl.outer_sketch(m, each, seed=100 * seed + i) for i, each in enumerate(sides)]
    A, (left, right) = operators[0], (factor[0] for factor in layers[0])
    check_close(
        "apply_outer", A.apply_outer(left, right).numpy(), A @ (left.T @ right).flatten().numpy()
    )
    return lambda: _total([A.apply_outer(*pair) for A, pair in zip(operators, layers, strict=True)])


def _dense_factors(layers: Layers, m: int, seed: int, is_summed: bool) -> Embed:
    """A Gaussian matrix for each side. LoGra gives each layer a share of the outputs."""
    k, rng = math.isqrt(m if is_summed else m // len(layers)), torch.Generator().manual_seed(seed)
    sides = [[torch.randn(x.shape[2], k, generator=rng) / k**0.5 for x in pair] for pair in layers]

    def embed() -> Tensor:
        pairs = zip(layers, sides, strict=True)
        blocks = [((left @ L).mT @ (right @ R)).flatten(1) for (left, right), (L, R) in pairs]
        return _total(blocks) if is_summed else torch.cat(blocks, 1)

    return embed


def _mask_and_sparse_sketch(layers: Layers, m: int, seed: int) -> Embed:
    """As FactGraSS: 2k entries of each side, and a CountSketch of their products to k^2."""
    k, rng = math.isqrt(m // len(layers)), torch.Generator().manual_seed(seed)

    def embedder(left: Tensor, right: Tensor) -> Embed:
        rows, columns = (torch.randperm(x.shape[2], generator=rng)[: 2 * k] for x in (left, right))
        kept = len(rows) * len(columns)
        buckets, bits = (torch.randint(high, (kept,), generator=rng) for high in (k * k, 2))
        signs = (2 * bits - 1) * math.sqrt(left.shape[2] * right.shape[2] / kept)
        return lambda: left.new_zeros(len(left), k * k).index_add_(
            1, buckets, (left[..., rows].mT @ right[..., columns]).flatten(1) * signs
        )

    embedders = [embedder(*pair) for pair in layers]
    return lambda: torch.cat([embed() for embed in embedders], 1)


CONTENDERS: dict[str, Callable[[Layers, int, int], Embed]] = {
    "formed, then sketch": _formed,
    "outer_sketch": _outer_sketch,
    "dense factors, as in LoGra": partial(_dense_factors, is_summed=False),
    "dense factors, layers summed": partial(_dense_factors, is_summed=True),
    "mask and sparse sketch, as in FactGraSS": _mask_and_sparse_sketch,
}


def _total(terms: list[Tensor]) -> Tensor:
    return torch.stack(terms).sum(0)


def _gram(points: Tensor) -> Tensor:
    return points.double() @ points.double().T


def _cosines(gram: Tensor) -> Tensor:
    lengths, (rows, columns) = gram.diag().sqrt(), torch.triu_indices(len(gram), len(gram), 1)
    return (gram / lengths / lengths[:, None])[rows, columns]


def measure(effort: Effort) -> Iterator[Record]:
    raw = _factors(effort)
    whitened = [(_whitened(left), _whitened(right)) for left, right in raw]
    for case, layers in {"raw": raw, "whitened": whitened}.items():
        exact = _cosines(_total([_gram((left.mT @ right).flatten(1)) for left, right in layers]))
        for m in effort.choose([2048, 8192, 32768], [2048], [32, 128]):
            calls = {name: make(layers, m, 0) for name, make in CONTENDERS.items()}
            timings = side_by_side(calls, effort)
            for name, make in CONTENDERS.items():
                seeds = range(effort.choose(10, 2, 1))
                found = torch.stack([_cosines(_gram(make(layers, m, seed)())) for seed in seeds])
                error = float((found - exact).square().mean().sqrt())
                gaussian = float((1 - exact**2).square().mean().sqrt()) / math.sqrt(m)
                yield {
                    "case": case,
                    "name": name,
                    "m": m,
                    "seconds": asdict(timings[name]),
                    "ratio": timings[name].median / timings["formed, then sketch"].median,
                    "error": error,
                    "gaussian_error": gaussian,
                }
