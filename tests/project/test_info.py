from pathlib import Path

import pytest

import fastjl
from fastjl.backends import cpu
from tests.support import run_python

WITHOUT = "import sys; sys.modules['{}'] = None; import fastjl, numpy as np; "


@pytest.mark.parametrize("forced", ["", *cpu.usable_kernels()])
def test_kernel_can_be_forced(forced):
    code = WITHOUT.format("cupy") + "print(fastjl.info()['cpu_kernel'])"
    result = run_python(code, FASTJL_CPU_KERNEL=forced)
    assert (result.stdout.strip(), result.stderr) == (forced or cpu.usable_kernels()[0], "")


def test_a_kernel_that_cannot_be_had_is_an_error():
    code = WITHOUT.format("fastjl._native") + "fastjl.info()"
    for forced, message in [("sse9", "must be one of 'avx512'"), ("avx2", "cannot be imported")]:
        assert message in run_python(code, check=False, FASTJL_CPU_KERNEL=forced).stderr


def test_falling_back_to_numpy_warns_once():
    calls = (
        "import warnings; warnings.simplefilter('always'); [fastjl.fwht(np.ones(4)) for _ in 'ab']"
    )
    result = run_python(WITHOUT.format("fastjl._native") + calls, FASTJL_CPU_KERNEL="")
    assert result.stderr.count("fastjl is running on NumPy") == 1


def test_info_says_why_there_is_no_gpu():
    result = run_python(WITHOUT.format("cupy") + "print(fastjl.info()['cuda'])")
    assert "CuPy cannot be imported" in result.stdout


def test_info_says_why_cupy_finds_no_gpu(cuda):
    result = run_python("import fastjl; print(fastjl.info()['cuda'])", CUDA_VISIBLE_DEVICES="")
    assert "CuPy finds no" in result.stdout
    found = fastjl.info()["cuda"]
    assert (found["available"], found["reason"], found["missing_libraries"]) == (True, None, [])
    assert found["devices"] == ["Virtual GPU"] * 5 if cuda.is_virtual else found["devices"][0]


def test_the_estimator_is_imported_on_use():
    code = "import fastjl; print(fastjl.sklearn.FastRandomProjection())"
    assert run_python(code).stdout == "FastRandomProjection()\n"


def test_import_loads_no_extra():
    code = "import sys, fastjl; fastjl.sors(2, 9) @ ([1] * 9); print(*sys.modules)"
    loaded = {name.split(".")[0] for name in run_python(code).stdout.split()}
    assert not loaded & {"cupy", "cupyx", "torch", "dask", "sklearn", "pylops", "matplotlib"}


@pytest.mark.skipif(not Path("/proc/cpuinfo").exists(), reason="only Linux lists them there")
def test_the_usable_kernels_are_those_that_the_system_lists():
    flags = set(Path("/proc/cpuinfo").read_text().split())
    avx2 = {"avx2", "fma", "bmi2", "f16c"}
    needs = {"avx512": avx2 | {f"avx512{part}" for part in ("f", "dq", "bw", "vl")}, "avx2": avx2}
    found = [name for name, wanted in needs.items() if wanted <= flags]
    assert cpu.usable_kernels() == [*found, "baseline", "numpy"]
