"""`make wheels`: each wheel in dist/ works where there is no compiler."""

import json
import os
import shutil
import subprocess
import sys

import pytest

import fastjl
from tests.packaging_checks import REPORT
from tests.pages import python_blocks
from tests.support import ROOT


@pytest.fixture(scope="module", params=os.environ.get("PYTHONS", sys.executable).split())
def run(request, tmp_path_factory):
    """Runs a program of a new environment, whose PATH holds nothing else."""
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run([request.param, "-m", "venv", folder / "venv"], check=True)
    programs = folder / "venv" / "bin"
    assert not any(shutil.which(name, path=programs) for name in ("cc", "c++", "cmake"))
    settings = {name: v for name, v in os.environ.items() if not name.startswith("PYTHON")}

    def run(program, *arguments):
        variables = {**settings, "PATH": str(programs)}
        command = [programs / program, *arguments]
        return subprocess.check_output(command, cwd=folder, env=variables, text=True)

    # With no index, pip cannot take another project of the same name.
    run("pip", "install", "-q", "--no-index", "--no-deps", "-f", ROOT / "dist", "fastjl")
    run("pip", "install", "-q", "--only-binary=:all:", "fastjl")
    return run


def test_it_picks_the_kernel_that_a_source_build_picks(run):
    info = json.loads(run("python", "-c", "import fastjl, json; print(json.dumps(fastjl.info()))"))
    for key in ("cpu_kernel", "cpu_kernels_available"):
        assert info[key] == json.loads(json.dumps(fastjl.info()[key]))


def test_every_kernel_agrees_with_numpy(run):
    assert run("fastjl", "check").endswith("OK\n")


def test_the_first_example_runs_and_the_cuda_sources_are_there(run):
    output = run("python", "-Werror", "-c", python_blocks(ROOT / "README.md")[0] + REPORT)
    assert output.split()[-1] == fastjl.info()["cpu_kernel"]


def test_it_has_the_stable_abi_from_python_3_12(run):
    code = "import sys, fastjl._native as n; print(sys.version_info[1] >= 12, 'abi3' in n.__file__)"
    is_new, is_stable = run("python", "-c", code).split()
    assert is_new == is_stable
