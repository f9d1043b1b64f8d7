"""`random_hadamard`: its time beside `rotation`, and a model's perplexity after each."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.linalg
import torch
import transformers
from torch import Tensor

import fastjl
from benchmarks.timing import SMOKE, Call, Effort, Record, check_close, ratios
from benchmarks.workloads import gaussian_rows
from examples.quantised_model import MODEL, Rotate, model_and_tokens, perplexity, quantised
from fastjl.backends.common.bits import power_from
from fastjl.backends.common.random_hadamard_table import odd_part, paley

_HARTLEY_ORDER, _ITS_PALEY_PRIME = 19, 37  # as in models of width 4864
_OTHER_PRIMES = {3: [23], 9: [11, 11]}  # for Hadamard matrices that are not ours, by the odd part


def measure(effort: Effort) -> Iterator[Record]:
    lengths = 576, 768, 896, 1152, 2560, 3584, 4096, 4544, 4608, 11008, 14336
    for n in effort.choose(lengths, lengths[:3], (64, 96, 144, 172)):
        x = gaussian_rows(effort.choose(2**23, 2**20, 256) // n, n)
        Q = fastjl.random_hadamard(n, seed=0)
        check_close("random_hadamard", Q.T.apply(Q.apply(x)), x)
        calls: dict[str, Call] = {
            "rotation": partial(fastjl.rotation(n, seed=0).apply, x),
            "random_hadamard": partial(Q.apply, x),
            "its transpose": partial(Q.T.apply, x),
            "a copy": x.copy,
        }
        yield from ratios(f"n = {n}", calls, effort)


def _stored(primes: list[int], size: int, n: int, seed: int) -> Rotate:
    """The first n columns of a Hadamard matrix of that size, with random signs."""
    factors: list[Any] = [*map(paley, primes)]
    small = reduce(np.kron, factors)
    matrix = np.kron(small, scipy.linalg.hadamard(size // len(small)))[:, :n] / size**0.5
    signs = np.random.default_rng([seed, n]).choice([-1, 1], n)
    return partial(torch.matmul, other=torch.tensor((matrix * signs).T, dtype=torch.float32))


def _padded_size(n: int) -> int:
    return _HARTLEY_ORDER * max(4, power_from(-(-n // _HARTLEY_ORDER)))


_ROTATIONS: dict[str, Callable[[int, int], Rotate]] = {
    "rotation": lambda n, seed: fastjl.rotation(n, seed=seed).apply,
    "random_hadamard": lambda n, seed: fastjl.random_hadamard(n, seed=seed).apply,
    "another Hadamard matrix": lambda n, seed: _stored(_OTHER_PRIMES[odd_part(n)], n, n, seed),
    "padded to the odd part 19: random_hadamard": lambda n, seed: (
        fastjl.random_hadamard(_padded_size(n), seed=seed).columns(0, n).apply
    ),
    "padded to the odd part 19: a Hadamard matrix": lambda n, seed: _stored(
        [_ITS_PALEY_PRIME], _padded_size(n), n, seed
    ),
}


def _subject(effort: Effort) -> tuple[Any, Tensor]:
    """A smoke test downloads nothing."""
    if effort != SMOKE:
        return model_and_tokens(MODEL, effort.choose(16, 4, 0))
    sizes: Any = {"hidden_size": 48, "intermediate_size": 144, "num_attention_heads": 2}
    config = transformers.LlamaConfig(vocab_size=50, num_hidden_layers=1, **sizes)
    return transformers.LlamaForCausalLM(config).eval(), torch.arange(16).view(2, 8)


def perplexities(effort: Effort) -> Iterator[Record]:
    model, tokens = _subject(effort)
    yield {"name": "not rounded", "seed": 0, "perplexity": perplexity(model, tokens)}
    plain = perplexity(quantised(model, lambda _: torch.clone), tokens)
    yield {"name": "not rotated", "seed": 0, "perplexity": plain}
    for name, make in _ROTATIONS.items():
        for seed in range(effort.choose(4, 1, 2)):
            value = perplexity(quantised(model, partial(make, seed=seed)), tokens)  # type: ignore[call-arg]
            yield {"name": name, "seed": seed, "perplexity": value}
