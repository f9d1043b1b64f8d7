"""Runs the tests of the native kernels against the extension that was built in a given folder."""

import importlib.util
import sys
from pathlib import Path

import pytest

FILES = [
    "tests/operators",
    "tests/cpu/test_fast_paths.py",
    "tests/cpu/test_native.py",
    "tests/cpu/test_sparse_rows.py",
]
# These start new interpreters, which would load the usual extension.
IN_NEW_INTERPRETERS = ["test_errors", "test_seeds", "test_storage", "holds_only", "no_memory_of"]

(library,) = Path(sys.argv[1]).glob("_native.*.so")
spec = importlib.util.spec_from_file_location("fastjl._native", library)
sys.modules[spec.name] = extension = importlib.util.module_from_spec(spec)
spec.loader.exec_module(extension)
options = [
    "-q",
    "--capture=sys",
    "--cpu",
    "-k",
    " and ".join(f"not {name}" for name in ["numpy", *IN_NEW_INTERPRETERS]),
    "-m",
    "not slow",
]
sys.exit(pytest.main([*options, *FILES, *sys.argv[2:]]))
