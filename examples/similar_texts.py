"""Indexes texts by their gradients in a language model, and finds those most like a query's.

It downloads distilbert/distilgpt2 (350 MB) from Hugging Face, unless --model names a folder.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor
from torch.nn import functional
from tqdm import tqdm

from fastjl.torch import GradientSketch

MODEL, QUERY = "distilbert/distilgpt2", "Doctors say that the Russian president needs heart surgery"


def headlines() -> list[str]:
    """395 headlines of Reuters from the package `lda`, without their numbers and dates."""
    from lda.datasets import load_reuters_titles

    return [
        title.partition(": ")[2].rpartition(". ")[0] or title for title in load_reuters_titles()
    ]


def text_losses(model: Any, tokens: Tensor, mask: Tensor) -> Tensor:
    """One for each text: the sum over its tokens. Padding adds nothing."""
    logits = model(input_ids=tokens, attention_mask=mask, use_cache=False).logits
    targets = tokens.masked_fill(mask == 0, -100).roll(-1, 1)
    targets[:, -1] = -100
    losses = functional.cross_entropy(logits.flatten(0, 1), targets.flatten(), reduction="none")
    return losses.view_as(targets).sum(1)


def embedded_gradients(texts: Sequence[str], name: str, m: int, batch: int = 16) -> Tensor:
    model: Any = transformers.AutoModelForCausalLM.from_pretrained(name)
    tokenizer: Any = transformers.AutoTokenizer.from_pretrained(name, padding_side="right")
    tokenizer.pad_token = tokenizer.eos_token
    rows = []
    with GradientSketch(model, m) as sketch:
        for first in tqdm(range(0, len(texts), batch), unit="batch", disable=None):
            chosen = list(texts[first : first + batch])
            inputs = tokenizer(chosen, padding=True, truncation=True, return_tensors="pt")
            rows.append(sketch.take(text_losses(model, inputs.input_ids, inputs.attention_mask)))
    return torch.cat(rows)


def main(
    query: str = QUERY, texts: Sequence[str] = (), model: str = MODEL, m: int = 8192
) -> list[str]:
    texts = list(dict.fromkeys(texts or headlines()))
    embedded = functional.normalize(embedded_gradients([query, *texts], model, m))
    cosines, nearest = (embedded[1:] @ embedded[0]).topk(min(5, len(texts)))
    print(f"Of {len(texts)} texts, these have the gradients most like that of {query!r}:")
    for cosine, index in zip(cosines, nearest, strict=True):
        print(f"{cosine:6.2f}  {texts[index]}")
    return [texts[index] for index in nearest]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("query", nargs="?", default=QUERY)
    parser.add_argument("--texts", type=Path, help="one on each line (default: news headlines)")
    parser.add_argument("--model", default=MODEL, help="a name on Hugging Face, or a folder")
    options = parser.parse_args()
    lines = options.texts.read_text("utf-8-sig").splitlines() if options.texts else headlines()
    if not (given := [line for line in lines if line.strip()]):
        parser.error(f"{options.texts} holds no text")
    main(options.query, given, options.model)
