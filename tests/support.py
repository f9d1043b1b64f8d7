"""Helpers that several test files use."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
ON_VIRTUAL_GPU = "from tests import virtual_gpu; cupy = virtual_gpu.install()\n"


def normal(shape, dtype=np.float64, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def tolerance(dtype):
    return 2e-6 if np.finfo(dtype).bits == 32 else 1e-13


def assert_close(result, expected, scale=0.0):
    """Relative l2 error within the precision's tolerance. `scale` is a least reference norm."""
    assert result.shape == expected.shape
    error = np.linalg.norm((result - expected).ravel().astype(complex))
    reference = max(np.linalg.norm(np.ravel(expected).astype(complex)), scale)
    assert error <= tolerance(result.dtype) * reference, f"relative error {error / reference:.2e}"


def run_python(
    code, *arguments, check=True, timeout=240, python=sys.executable, cwd=ROOT, **environment
):
    """Runs code in a new interpreter, with these additions to the environment."""
    result = subprocess.run(
        [python, "-c", textwrap.dedent(code), *map(str, arguments)],
        env={**os.environ, **environment},
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


def peak_growth(setup, work):
    """How many bytes `work` adds to the peak resident memory of a new interpreter."""
    status = "int(open('/proc/self/status').read().split('{}:')[1].split()[0]) * 1024"
    lines = [
        "import numpy as np, fastjl",
        textwrap.dedent(setup),
        "open('/proc/self/clear_refs', 'w').write('5')",
        f"before = {status.format('VmRSS')}",
        textwrap.dedent(work),
        f"print({status.format('VmHWM')} - before)",
    ]
    return int(run_python("\n".join(lines)).stdout.split()[-1])
