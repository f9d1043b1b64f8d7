"""What `GradientSketch` costs beside a plain forward and backward pass."""

import ctypes
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from typing import Any, TypeAlias

import torch
import transformers
from torch import Tensor, nn

from benchmarks.language_model import model_and_tokens
from benchmarks.memory import watch_peak
from benchmarks.sketched_passes import Losses, passes
from benchmarks.timing import Call, Effort, Record, ratios
from examples.similar_texts import text_losses

_M_MMAP_THRESHOLD = -3  # of glibc's mallopt

Case: TypeAlias = tuple[nn.Module, Losses]


def _on_texts(model: Any, tokens: Tensor) -> Case:
    return model.eval(), partial(text_losses, model, tokens, torch.ones_like(tokens))


def _distilgpt2(texts: int, length: int, effort: Effort) -> Case:
    return _on_texts(*model_and_tokens(effort, texts, length))


def _resnet(effort: Effort) -> Case:
    """ResNet-18, with random weights."""
    width, side = effort.choose((64, 224), (64, 224), (2, 16))
    widths = [width << stage for stage in range(4)]
    sizes = {"embedding_size": width, "hidden_sizes": widths, "depths": [2] * 4, "num_labels": 1000}
    config = transformers.AutoConfig.for_model("resnet", layer_type="basic", **sizes)
    model = transformers.AutoModelForImageClassification.from_config(config).eval()
    images, labels = torch.randn(16, 3, side, side), torch.randint(1000, (16,))
    loss = partial(nn.functional.cross_entropy, reduction="none")
    return model, lambda: loss(model(images).logits, labels)


def _mixtral(effort: Effort) -> Case:
    """Four layers with eight experts each, and random weights."""
    width, length = effort.choose((256, 128), (256, 128), (16, 4))
    sizes = {"hidden_size": width, "intermediate_size": 2 * width, "num_hidden_layers": 4}
    heads = {"num_attention_heads": 8, "num_key_value_heads": 2}
    config = transformers.AutoConfig.for_model("mixtral", vocab_size=2000, **sizes, **heads)
    model = transformers.AutoModelForCausalLM.from_config(config)
    return _on_texts(model, torch.randint(2000, (8, length)))


_CASES: dict[str, Callable[[Effort], Case]] = {
    "distilgpt2, 8 texts of 128 tokens": partial(_distilgpt2, 8, 128),
    "ResNet-18, 16 images": _resnet,
    "a small Mixtral, 8 texts of 128 tokens": _mixtral,
    "distilgpt2, 32 texts of 16 tokens": partial(_distilgpt2, 32, 16),
}


def _calls(effort: Effort, case: str) -> dict[str, Call]:
    torch.manual_seed(0)
    return passes(*_CASES[case](effort), m=8192, can_be_fixed="Mixtral" not in case)


def _peaks(effort: Effort, case: str) -> dict[str, int | None]:
    """Of each first call, without the weights. Freed blocks go straight back to the system."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 2**16)
    calls, peaks = _calls(effort, case), {}
    next(iter(calls.values()))()  # which reads the weights from their file
    for name, call in calls.items():
        peak = watch_peak()
        call()
        peaks[name] = peak()
    return peaks


def measure(effort: Effort) -> Iterator[Record]:
    for case in effort.choose([*_CASES], [*_CASES][:1], [*_CASES][:3]):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            peaks = pool.submit(_peaks, effort, case).result()
        turns = replace(effort, turn_seconds=effort.choose(2, 0, 0))
        for record in ratios(case, _calls(effort, case), turns):
            yield {**record, "peak_bytes": peaks[record["name"]]}
