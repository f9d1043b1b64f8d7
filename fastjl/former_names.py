"""A pickle that holds a function such as `fastjl.fwht` names its module, and these have moved."""

import importlib
import sys

_MOVED_TO_FAMILIES = (
    "block_sors",
    "combinators",
    "convolution",
    "deterministic",
    "orthonormal_system",
    "sors",
    "unstructured",
    "walsh_hadamard",
)


def register() -> None:
    for name in _MOVED_TO_FAMILIES:
        sys.modules[f"fastjl.operators.{name}"] = importlib.import_module(f"fastjl.families.{name}")
