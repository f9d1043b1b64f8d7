"""`rotation`: its time beside other rotations, and its quality beside a uniformly random one."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

import fastjl
from benchmarks.failure_rates import failures, with_points
from benchmarks.language_model import model_and_tokens
from benchmarks.point_sets import FEW, MANY, hard_sets
from benchmarks.timing import Call, Effort, Record, check_close, ratios
from benchmarks.workloads import gaussian_rows

# Ways to pick m of n outputs.
CHOICES: dict[str, Callable[[int, int], Any]] = {
    "first": lambda m, n: np.arange(m),
    "last": lambda m, n: np.arange(n - m, n),
    "evenly spaced": lambda m, n: np.arange(m) * (1 << (n // m).bit_length() - 1),
}


def measure(effort: Effort) -> Iterator[Record]:
    import faiss  # the other sections run without it

    lengths = 768, 1024, 3584, 4099, 11008
    for n in effort.choose(lengths, lengths[:3], (64, 96, 127)):
        x, Q = gaussian_rows(effort.choose(2**23, 2**20, 256) // n, n), fastjl.rotation(n, seed=0)
        check_close("rotation", Q.T.apply(Q.apply(x)), x)
        cosines = fastjl.sors(n, n, basis="dct", padded_size=n, rounds=3, seed=0)
        dense = faiss.RandomRotationMatrix(n, n)
        # Its time does not depend on its entries, and drawing them would take minutes.
        faiss.copy_array_to_vector(np.ones(n * n, np.float32), dense.A)
        dense.is_trained = True
        calls: dict[str, Call] = {
            "rotation": partial(Q.apply, x),
            "its transpose": partial(Q.T.apply, x),
            "three rounds of the DCT": partial(cosines.apply, x),
            "faiss, Hadamard with padding": partial(faiss.HadamardRotation(n).apply, x),
            "faiss, as RaBitQ": partial(faiss.HadamardRotation(n, 0, False).apply, x),
            "faiss, dense": partial(dense.apply, x),
        }
        yield from ratios(f"n = {n}", calls, effort)


def four_bit_error(points: NDArray[Any]) -> float:
    """RMS, relative to each point's length, of rounding to 15 levels that just hold the point."""
    step = np.abs(points).max(axis=1, keepdims=True) / 7
    squares = np.square(np.round(points / step) * step - points).sum(axis=1)
    return float(np.sqrt(np.mean(squares / np.square(points).sum(axis=1))))


def _activations(effort: Effort) -> dict[str, NDArray[Any]]:
    """The inputs of a middle block of the language model, and of that block's last layer."""
    model, tokens = model_and_tokens(effort, 4, 128)
    block, found = model.transformer.h[3], {}
    for name, layer in {"residual stream": block, "MLP activations": block.mlp.c_proj}.items():
        layer.register_forward_pre_hook(lambda _, x, name=name: found.update({name: x[0]}))
    with torch.no_grad():
        model(tokens)
    return {name: values.flatten(0, 1).numpy() for name, values in found.items()}


def _spikes(n: int) -> Iterator[tuple[str, NDArray[Any]]]:
    starts = np.linspace(0, n - 1, 64).astype(int)[:, None]
    for name, offsets in {
        "one spike": [0],
        "two spikes, half apart": [0, n // 2],
        "16 neighbouring spikes": list(range(16)),
    }.items():
        points = np.zeros((len(starts), n), np.float32)
        np.put_along_axis(points, (starts + offsets) % n, 1, axis=1)
        yield name, points


def quantisation(effort: Effort) -> Iterator[Record]:
    """A uniformly random rotation turns any point into a multiple of a Gaussian vector."""
    lengths = effort.choose((64, 128, 768, 1025, 3584, 4093, 11008), (768,), (64, 65, 127))
    for case, points in [*_activations(effort).items(), *(s for n in lengths for s in _spikes(n))]:
        n, seeds = points.shape[1], range(effort.choose(50, 5, 1))
        errors = [four_bit_error(fastjl.rotation(n, seed=seed).apply(points)) for seed in seeds]
        uniform = four_bit_error(gaussian_rows(effort.choose(4000, 400, 40), n))
        ratio = float(np.sqrt(np.mean(np.square(errors)))) / uniform
        yield {"case": case, "n": n, "ratio": ratio, "unrotated": four_bit_error(points) / uniform}


class _SomeOutputs:
    def __init__(self, choose: Callable[[int, int], Any], m: int, n: int, seed: int) -> None:
        self.rotation, self.kept = fastjl.rotation(n, seed=seed), choose(m, n)

    def apply(self, X: NDArray[Any]) -> NDArray[Any]:
        scale = np.float32(np.sqrt(X.shape[1] / len(self.kept)))
        return self.rotation.apply(X).take(self.kept, axis=1) * scale


def as_embeddings(effort: Effort) -> Iterator[Record]:
    """At a power of two, and where three and four rounds have the least overlap."""
    makers = {"gaussian": None, **{name: partial(_SomeOutputs, f) for name, f in CHOICES.items()}}
    for side in effort.choose((64, 75, 90), (64,), (64,)):
        for number in effort.choose((FEW, MANY), (FEW,), (FEW,)):
            m, sets = fastjl.min_dim(number, 0.4), with_points(number, hard_sets(side))
            for record in failures(makers, m, 0.4, sets, effort.choose(1000, 10, 1)):
                yield {**record, "n": side**2}
