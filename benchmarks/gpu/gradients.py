"""A stage: `GradientSketch` on a transformer of distilgpt2's size, beside its plain passes."""

import importlib
from functools import partial

from benchmarks.gpu.cases import Case, Run


def _measure(dtype: str, run: Run) -> None:
    importlib.import_module("benchmarks.gpu.transformer").measure(dtype, run)  # it needs torch


CASES: dict[str, Case] = {dtype: partial(_measure, dtype) for dtype in ("float32", "bfloat16")}
