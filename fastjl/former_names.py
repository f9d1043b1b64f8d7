"""Names for what users store. A pickle of a function or a class holds the name of its module."""

import importlib
import inspect
import sys
from collections.abc import Iterable
from functools import partial
from types import ModuleType
from typing import Any

_FAMILIES = ["sors", "block_sors", "combinators", "convolution", "deterministic", "unstructured"]
_FAMILIES += "orthonormal_system", "walsh_hadamard"
# What release 0.1 wrote, and where that is now.
_MOVED = {
    **{f"fastjl.operators.{name}": f"fastjl.families.{name}" for name in _FAMILIES},
    "fastjl.adapters.torch_names": "fastjl.torch.calls.names",
}


def publish(namespace: dict[str, Any], names: Iterable[str]) -> None:
    """Gives functions and classes the module that the docs show, so that their files can move."""
    for each in map(namespace.__getitem__, names):
        if inspect.isfunction(each) or inspect.isclass(each):
            each.__module__ = namespace["__name__"]


def register() -> None:
    for former, present in _MOVED.items():
        module = sys.modules.setdefault(former, ModuleType(former))
        vars(module)["__getattr__"] = partial(_moved, present)


def _moved(module: str, name: str) -> Any:
    if name.startswith("__"):  # tools look through all modules, which must not import torch
        raise AttributeError(name)
    return getattr(importlib.import_module(module), name)
