"""`make test-oldest-cupy`: the virtual GPU's tests, on the oldest CuPy that each extra allows."""

import os
import re
import subprocess
import sys

from tests.support import ROOT

# By CUDA's major version: NVRTC and headers of that CuPy's time, and their place in site-packages.
TOOLKITS = {
    "12": (["nvidia-cuda-nvrtc-cu12==12.2.*", "nvidia-cuda-runtime-cu12==12.2.*"], "cuda_nvrtc"),
    "13": (["nvidia-cuda-nvrtc==13.0.*", "nvidia-cuda-runtime==13.0.*"], "cu13"),
}
TOOLS = ["pytest", "pytest-xdist", "hypothesis", "ml_dtypes"]
SUITES = ["calls", "contract", "sors", "fwht", "families", "sparse_input", "properties"]
CUDA_SUITES = [
    "kernels",
    "plans",
    "streams",
    "capture",
    "dlpack",
    "cupyx",
    "parts",
    "dense",
    "sparse_product",
]


def run(major, oldest, pytest_options):
    packages, nvrtc_folder = TOOLKITS[major]
    folder = ROOT / f".venv-oldest-cuda{major}"
    python = folder / "bin" / "python"
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    wanted = [f"cupy-cuda{major}x=={oldest}", *packages, *TOOLS]
    build = f"-Cbuild-dir=build/{folder.name}"
    subprocess.run([python, "-m", "pip", "install", "-q", *wanted, build, "-e", ROOT], check=True)

    (toolkit,) = folder.glob(f"lib/*/site-packages/nvidia/{nvrtc_folder}")
    # CuPy 13 does not look among pip's packages.
    places = {"CUDA_PATH": str(toolkit), "LD_LIBRARY_PATH": str(toolkit / "lib")}
    files = ["tests/cpu/test_threads.py", *(f"tests/operators/test_{name}.py" for name in SUITES)]
    files += [f"tests/cuda/test_{name}.py" for name in CUDA_SUITES]
    selection = "-m", "virtual", "-k", "not torch"
    command = [python, "-m", "pytest", *files, *selection, *pytest_options]
    return subprocess.run(command, cwd=ROOT, env={**os.environ, **places}).returncode


if __name__ == "__main__":
    floors = re.findall(r"cupy-cuda(\d+)x\[ctk\]>=([\d.]+)", (ROOT / "pyproject.toml").read_text())
    assert len(floors) == len(TOOLKITS)
    sys.exit(max(run(major, oldest, sys.argv[1:]) for major, oldest in floors))
