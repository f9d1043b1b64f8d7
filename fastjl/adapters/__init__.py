"""Lets operators take other libraries' arrays. Each adapter is imported with its first array."""

import importlib
from functools import partial
from typing import Any

from fastjl.operators.inputs import ADAPTERS


def _apply_through(module: str, *arguments: Any) -> Any:
    return importlib.import_module(f"{__name__}.{module}").apply(*arguments)


def register() -> None:
    ADAPTERS["torch", "Tensor"] = partial(_apply_through, "torch_tensors")
    ADAPTERS["dask", "Array"] = partial(_apply_through, "dask_arrays")
