"""Installs the project as a new user would. Slow, so only `make test-packaging` runs it."""

import json
import re
import subprocess
import sys

import pytest

from tests.pages import python_blocks
from tests.support import ROOT, run_python

REPORT = """
from fastjl.backends.cuda.common import kernels
for name in kernels.kernel_files():
    assert f"KERNEL {name}(" in kernels.source(kernels.variant(name, np.dtype("f")))
assert "site-packages" in str(kernels.source_folder())
assert (kernels.source_folder().parents[2] / "py.typed").exists()
print(fastjl.info()["cpu_kernel"])
"""


def environment(folder, *requirements, **variables):
    subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
    python = folder / "venv" / "bin" / "python"
    settings = [f"{name}={value}" for name, value in variables.items()]
    subprocess.run(
        ["env", *settings, python, "-m", "pip", "install", "-q", *requirements], check=True
    )
    return python


def built(kind, folder):
    subprocess.run(
        [sys.executable, "-m", "build", f"--{kind}", "-o", folder / "dist", ROOT], check=True
    )
    (archive,) = (folder / "dist").iterdir()
    return archive


def first_example(python, folder):
    return run_python(python_blocks(ROOT / "README.md")[0] + REPORT, python=python, cwd=folder)


@pytest.mark.parametrize("origin", ["wheel", "sdist", "git"])
def test_the_first_example_runs_on_the_native_kernel(origin, tmp_path):
    python = environment(
        tmp_path, f"git+file://{ROOT}" if origin == "git" else built(origin, tmp_path)
    )
    result = first_example(python, tmp_path)
    assert result.stdout.split()[-1] in ("avx512", "avx2", "baseline")
    assert result.stderr == ""
    assert subprocess.check_output([python.parent / "fastjl", "check"]).endswith(b"OK\n")
    assert b"CuPy cannot be imported" in subprocess.check_output([python.parent / "fastjl", "info"])


def test_with_no_compiler_it_runs_on_numpy_and_warns(tmp_path):
    python = environment(tmp_path, built("sdist", tmp_path), CC="/bin/false", CXX="/bin/false")
    result = first_example(python, tmp_path)
    assert result.stdout.split()[-1] == "numpy"
    assert result.stderr.count("fastjl is running on NumPy") == 1


def test_the_oldest_numpy_and_scipy_pass_the_tests(tmp_path):
    # Also the oldest pyarrow, because the newest needs NumPy 2 and does not tell pip so.
    project = (ROOT / "pyproject.toml").read_text()
    oldest = re.findall(r'"((?:numpy|scipy|pyarrow)>=[\d.]+)"', project)
    assert len(oldest) == 3
    pins = [requirement.replace(">=", "==") for requirement in oldest]
    python = environment(tmp_path, "-e", f"{ROOT}[test]", *pins)
    # CuPy 14 needs NumPy 2, and other packages may warn about old versions.
    command = [python, "-m", "pytest", "-q", "-n2", "--cpu", "-Wignore::DeprecationWarning"]
    for section in "gradients", "rotations":  # their peers, dattri and faiss, need a newer NumPy
        command += ["--deselect", f"tests/project/test_benchmarks.py::test_cpu_sections[{section}]"]
    assert subprocess.run(command, cwd=ROOT).returncode == 0


@pytest.mark.parametrize("extra", ["cuda12", "cuda13"])
def test_the_cuda_extra_brings_every_library(extra, tmp_path):
    python = environment(tmp_path, f"{ROOT}[{extra}]")
    code = """
        import fastjl
        assert fastjl.info()["cuda"]["missing_libraries"] == []
        from cuda.pathfinder import find_nvidia_header_directory as find
        loaded = [line.split()[-1] for line in open("/proc/self/maps")]
        for name in ["libnvrtc.so", "libcublas.so", "libcufft.so", "libcusparse.so"]:
            print(next(path for path in loaded if name in path))
        print(find("cudart"))
    """
    places = run_python(code, python=python, cwd=tmp_path).stdout.split()
    assert [place.startswith(str(tmp_path)) for place in places] == [True] * 5


@pytest.mark.parametrize("major", ["12", "13"])
def test_the_gpu_tests_get_torch_and_cupy_for_one_cuda(major, tmp_path):
    python, report = environment(tmp_path, "pip>=23.1"), tmp_path / "report.json"
    options = "-q", "--dry-run", "--report", report, f"{ROOT}[test-cuda{major}]"
    subprocess.run([python, "-m", "pip", "install", *options], check=True)
    chosen = [entry["metadata"] for entry in json.loads(report.read_text())["install"]]
    runtimes = [p["version"] for p in chosen if re.match("nvidia.cuda.runtime", p["name"])]
    assert [version.split(".")[0] for version in runtimes] == [major]
    (torch,) = (package for package in chosen if package["name"] == "torch")
    assert re.search("nvidia|cuda", " ".join(torch["requires_dist"]))
