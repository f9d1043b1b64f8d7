"""The kernels are free of bad accesses and races, and the checks that say so can fail."""

import subprocess

import numpy as np
import pytest

import fastjl
from tests.cuda import exercise, shim, stand_in
from tests.support import normal, run_python

COUNTERS = ("races", "unwritten_reads", "bank_conflicts")


def sanitized(call, fault="none"):
    runtime = subprocess.check_output(["g++", "-print-file-name=libasan.so"], text=True).strip()
    code = f"""
        import os
        from tests.cuda import exercise, stand_in
        del os.environ["LD_PRELOAD"]  # the compiler runs without it
        with stand_in.installed(mode="sanitized", edit=exercise.edit_for({fault!r})) as cupy:
            exercise.{call}
    """
    options = "detect_leaks=0:detect_stack_use_after_return=0"
    return run_python(code, check=False, LD_PRELOAD=runtime, ASAN_OPTIONS=options)


def traced(work, fault="none"):
    for name in COUNTERS:
        shim.counter(name).value = 0
    with stand_in.installed(mode="traced", edit=exercise.edit_for(fault)) as cupy:
        work(cupy)
    return {name: shim.counter(name).value for name in COUNTERS}


@pytest.mark.slow
@pytest.mark.parametrize("precision", "fd")
def test_clean_under_address_and_undefined_behaviour_sanitizers(precision):
    result = sanitized(f"every_kernel(cupy, {precision!r})")
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "report"),
    [("shifted index", "heap-buffer-overflow"), ("misaligned load", "misaligned")],
)
def test_the_sanitizers_fire(fault, report):
    assert report in sanitized("one_kernel(cupy)", fault).stderr


@pytest.mark.slow
@pytest.mark.parametrize("precision", "fd")
def test_free_of_races_and_reads_of_unwritten_shared_memory(precision):
    counts = traced(lambda cupy: exercise.every_kernel(cupy, precision))
    assert (counts["races"], counts["unwritten_reads"]) == (0, 0)


@pytest.mark.parametrize("basis", ["hadamard", "dct"])
def test_the_race_check_fires(basis):
    def work(cupy):
        fastjl.sors(40, 2**17, basis=basis, seed=0).matvec(cupy.asarray(normal(2**17, "f")))

    assert traced(work, "missing barrier")["races"] > 0


@pytest.mark.parametrize("precision", "fd")
def test_the_hadamard_transform_has_no_bank_conflicts(precision):
    x = np.ones(4096, precision)
    assert traced(lambda cupy: fastjl.fwht(cupy.asarray(x)))["bank_conflicts"] == 0
    gathering = fastjl.sors(1024, 4096, seed=0)  # reads at random places, so the count can rise
    assert traced(lambda cupy: gathering @ cupy.asarray(x))["bank_conflicts"] > 0
