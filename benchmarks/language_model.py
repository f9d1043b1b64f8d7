"""distilgpt2 on real texts."""

from pydoc_data.topics import topics
from typing import Any

import torch
import transformers
from torch import Tensor

from benchmarks.timing import SMOKE, Effort
from examples.similar_texts import MODEL, text_losses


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
    text_losses(model, tokens, torch.ones_like(tokens)).sum().backward()
    model.zero_grad()
