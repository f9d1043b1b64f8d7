"""Rounds a language model's activations to four bits, with and without a rotation first.

It downloads HuggingFaceTB/SmolLM2-135M-Instruct (270 MB), unless --model names a folder.
"""

import argparse
import copy
from collections.abc import Callable
from functools import cache
from pydoc_data.topics import topics
from typing import Any

import torch
import transformers
from torch import Tensor, nn

import fastjl

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
Rotate = Callable[[Tensor], Tensor]


def model_and_tokens(name: str, texts: int, length: int = 256) -> tuple[Any, Tensor]:
    """The texts are the openings of pages of Python's manual."""
    model: Any = transformers.AutoModelForCausalLM.from_pretrained(name)
    tokenizer: Any = transformers.AutoTokenizer.from_pretrained(name)
    pages = [" ".join(page.split()) for page in topics.values()]
    encoded = tokenizer(pages, truncation=True, max_length=length).input_ids
    openings = dict.fromkeys(tuple(page) for page in encoded if len(page) == length)
    return model.float().eval(), torch.tensor(list(openings)[::3][:texts])


def rounded(x: Tensor) -> Tensor:
    """Each vector to 15 levels, which fit four bits."""
    step = x.abs().amax(-1, keepdim=True) / 7
    return (x / step).round() * step


def quantised(model: Any, rotation_for: Callable[[int], Rotate]) -> Any:
    """A copy whose layers compute (W Q^T) rounded(Q x), which without the rounding is W x."""
    model, rotation_for = copy.deepcopy(model), cache(rotation_for)
    for layer in model.model.layers.modules():
        if isinstance(layer, nn.Linear):
            rotate = rotation_for(layer.in_features)
            layer.weight = nn.Parameter(rotate(layer.weight.detach()))
            layer.register_forward_pre_hook(lambda _, x, rotate=rotate: rounded(rotate(x[0])))
    return model


def perplexity(model: Any, tokens: Tensor) -> float:
    with torch.no_grad():
        return float(model(tokens, labels=tokens).loss.exp())


def main(name: str = MODEL, texts: int = 8) -> dict[str, float]:
    model, tokens = model_and_tokens(name, texts)
    rotations: dict[str, Callable[[int], Rotate]] = {
        "four bits": lambda n: torch.clone,
        "after rotation": lambda n: fastjl.rotation(n, seed=0).apply,
        "after random_hadamard": lambda n: fastjl.random_hadamard(n, seed=0).apply,
    }
    results = {"not rounded": perplexity(model, tokens)}
    results |= {how: perplexity(quantised(model, f), tokens) for how, f in rotations.items()}
    for how, value in results.items():
        print(f"{how}: perplexity {value:.1f}")
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=MODEL, help="a model of Llama's form, or its folder")
    main(parser.parse_args().model)
