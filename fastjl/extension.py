"""The compiled kernels, or the reason that they are missing."""

import importlib
from types import ModuleType

module: ModuleType | None = None
missing_reason: str | None = None
try:
    module = importlib.import_module("fastjl._native")
except ImportError as error:
    missing_reason = (
        f"the compiled extension cannot be imported ({error}). Either no C++ compiler was found "
        "at install time, or a source checkout in the current folder hides the installed package"
    )
