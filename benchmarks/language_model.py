"""distilgpt2 on real texts, and what `GradientSketch` adds to its forward and backward passes."""

import ctypes
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pydoc_data.topics import topics
from typing import Any

import torch
import transformers
from torch import Tensor

from benchmarks.memory import watch_peak
from benchmarks.timing import SMOKE, Call, Effort, Record, ratios
from examples.similar_texts import MODEL, summed_loss
from fastjl.torch import GradientSketch

_M_MMAP_THRESHOLD = -3  # of glibc's mallopt


def model_and_tokens(effort: Effort, texts: int, length: int) -> tuple[Any, Tensor]:
    """The openings of pages of Python's manual. A smoke test downloads nothing."""
    pages = [" ".join(page.split()) for page in topics.values()]
    model: Any
    if effort == SMOKE:
        torch.manual_seed(0)
        sizes = {"vocab_size": 256, "n_embd": 16, "n_layer": 4, "n_head": 2}
        config = transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)  # type: ignore[arg-type]
        model, encoded = transformers.GPT2LMHeadModel(config), [[*p.encode()] for p in pages]
        texts, length = 3, 8
    else:
        model = transformers.AutoModelForCausalLM.from_pretrained(MODEL)
        tokenizer: Any = transformers.AutoTokenizer.from_pretrained(MODEL)
        encoded = tokenizer(pages, truncation=True).input_ids
    openings = dict.fromkeys(tuple(page[:length]) for page in encoded if len(page) >= length)
    return model.eval(), torch.tensor(list(openings)[::2][:texts])


def backward(model: Any, tokens: Tensor) -> None:
    summed_loss(model, tokens, torch.ones_like(tokens)).backward()
    model.zero_grad()


def _sketched(sketch: GradientSketch, tokens: Tensor) -> Tensor:
    with sketch:
        backward(sketch.model, tokens)
        return sketch.take()


def _calls(effort: Effort, shape: tuple[int, int]) -> dict[str, Call]:
    model, tokens = model_and_tokens(effort, *shape)
    calls: dict[str, Call] = {"the passes alone": partial(backward, model, tokens)}
    for m in (2048, 8192, 32768):
        calls[f"with GradientSketch, m = {m}"] = partial(
            _sketched, GradientSketch(model, m), tokens
        )
    return calls


def _peaks(effort: Effort, shape: tuple[int, int]) -> dict[str, int | None]:
    """Of each first call, without the weights. Freed blocks go straight back to the system."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 2**16)
    calls, peaks = _calls(effort, shape), {}
    calls["the passes alone"]()  # which reads the weights from their file
    for name, call in calls.items():
        peak = watch_peak()
        call()
        peaks[name] = peak()
    return peaks


def measure(effort: Effort) -> Iterator[Record]:
    shapes = [(8, 128), (24, 128), (32, 16)]
    for shape in effort.choose(shapes, shapes[:1], shapes[:1]):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            peaks = pool.submit(_peaks, effort, shape).result()
        case = "{} texts of {} tokens".format(*shape)
        turns = replace(effort, turn_seconds=effort.choose(4, 0, 0))
        for record in ratios(case, _calls(effort, shape), turns):
            yield {**record, "peak_bytes": peaks[record["name"]]}
