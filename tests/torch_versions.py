"""`make test-torch-versions`: the tests of tensors, on the oldest and the newest torch."""

import os
import re
import subprocess
import sys

from tests.support import ROOT

OLDEST = re.search(r'torch = \["torch>=([\d.]+)"\]', (ROOT / "pyproject.toml").read_text())[1]
TOOLS = [
    "pytest",
    "pytest-xdist",
    "hypothesis",
    "ml_dtypes",
    "peft",
    "safetensors",
    "scikit-learn",
    "traker",
    "transformers",
]
# The virtual GPU needs a build for CUDA 13, so the older ones leave it out.
VERSIONS = {
    "oldest": ([f"torch=={OLDEST}.*"], ["--cpu"]),
    "first-to-compile": (["torch==2.8.*"], ["--cpu"]),
    "newest": (["torch", "cupy-cuda13x==14.2.*"], []),
}


def run(name, pytest_options):
    packages, options = VERSIONS[name]
    folder = ROOT / f".venv-torch-{name}"
    python = folder / "bin" / "python"
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    install = [python, "-m", "pip", "install", "-q", "--no-compile"]
    subprocess.run([*install, "--upgrade", *packages, *TOOLS], check=True)
    subprocess.run([*install, f"-Cbuild-dir=build/{folder.name}", "-e", ROOT], check=True)
    subprocess.run([python, "-c", "import torch; print('torch', torch.__version__)"], check=True)
    command = [python, "-m", "pytest", "tests/pytorch", *options, *pytest_options]
    return subprocess.run(command, cwd=ROOT).returncode


if __name__ == "__main__":
    names = os.environ.get("TORCH_VERSIONS", "").split() or VERSIONS
    sys.exit(max([run(name, sys.argv[1:]) for name in names]))
