"""Runs the tests of the native kernels against the extension that was built in a given folder."""

import importlib.util
import sys
from pathlib import Path

import pytest

FILES = [
    "contract",
    "calls",
    "sketch",
    "parts",
    "sors",
    "fast_paths",
    "fwht",
    "families",
    "properties",
    "native",
]

(library,) = Path(sys.argv[1]).glob("_native.*.so")
spec = importlib.util.spec_from_file_location("fastjl._native", library)
sys.modules[spec.name] = extension = importlib.util.module_from_spec(spec)
spec.loader.exec_module(extension)
options = ["-q", "--capture=sys", "--cpu", "-k", "not numpy", "-m", "not slow"]
sys.exit(pytest.main([*options, *(f"tests/test_{name}.py" for name in FILES), *sys.argv[2:]]))
