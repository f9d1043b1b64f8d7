"""The folder that all cases run in: links to the checkout, and later a fastjl that was built.

In the checkout itself, its own fastjl/ would hide the built one.
"""

import os
import sys
from pathlib import Path

from benchmarks.gpu.cases import Run, output_of

CHECKOUT = Path(__file__).resolve().parents[2]
_BUILT = "built"
# Every Python process then finds a GPU, so a rehearsal runs the very commands of a real report.
_STAND_IN = "from tests.virtual_gpu import stand_in\n\nstand_in.install()\n"


def prepare(folder: Path, is_virtual: bool) -> dict[str, str]:
    """Fills an empty folder, and returns the environment of the processes that run in it."""
    (CHECKOUT / "build").mkdir(exist_ok=True)  # its caches serve the next report too
    for entry in CHECKOUT.iterdir():
        if not entry.name.startswith("."):
            (folder / entry.name).symlink_to(entry)
    if is_virtual:
        (folder / "sitecustomize.py").write_text(_STAND_IN)
    paths = [str(folder), *filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))]
    return {**os.environ, "PYTHONPATH": os.pathsep.join(paths), "PYTHONUNBUFFERED": "1"}


def build(run: Run) -> None:
    offline = "--no-index", "--no-build-isolation", "--no-deps", "--disable-pip-version-check"
    settings = "build-dir=build/gpu-report/{wheel_tag}", "cmake.define.FASTJL_REQUIRE_KERNELS=ON"
    options = *offline, *(f"--config-settings={each}" for each in settings), "--target", _BUILT
    # Without the workspace on its path, pip does not start the virtual GPU.
    paths = os.environ["PYTHONPATH"].split(os.pathsep)[1:]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(paths)}
    output_of([sys.executable, "-m", "pip", "install", *options, str(CHECKOUT)], env=environment)


def use_the_build(folder: Path) -> None:
    """If there is none, the checkout's sources go on serving, with NumPy for the CPU."""
    if (built := folder / _BUILT / "fastjl").is_dir():
        (folder / "fastjl").unlink()
        (folder / "fastjl").symlink_to(built)
