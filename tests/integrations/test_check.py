"""`fastjl check`."""

import re
import sys
from dataclasses import replace

import numpy as np
import pytest

from fastjl import cli
from fastjl.backends import backend_for, cpu
from fastjl.backends.common import tables
from fastjl.backends.cuda.common import kernels
from fastjl.cli import check
from tests import virtual_gpu


@pytest.fixture(autouse=True)
def _little_to_time(monkeypatch):
    monkeypatch.setattr(check, "TIMED_SHAPE", (2, 4096))


def test_it_checks_every_instruction_set_and_times_the_one_in_use(capsys):
    assert cli.main(["check"]) == 0
    report = capsys.readouterr().out
    for kernel in cpu.usable_kernels()[:-1]:
        assert re.search(rf"^{kernel}: (\d+) of \1 results match", report, re.M)
    assert re.search(r"^  sors dct +\d+\.\d\d$", report, re.M)
    assert report.endswith("OK\n")
    assert len(report.splitlines()) < 20


@pytest.mark.slow
def test_it_reaches_every_cuda_kernel(virtual, capsys):
    with virtual_gpu.recording() as record:
        assert cli.main(["check", "--device", "cuda:1"]) == 0
    assert "Virtual GPU, sm_80, 4 multiprocessors" in capsys.readouterr().out
    assert {launch.device for launch in record.launches} == {1}
    launched = {launch.kernel for launch in record.launches}
    assert launched >= {"cuBLAS", "cuFFT", *kernels.KERNELS}


@pytest.mark.parametrize("where", ["cpu", pytest.param("cuda", marks=pytest.mark.virtual)])
@pytest.mark.parametrize(
    ("fault", "shown"), [("scale", "relative error 1.0e-05"), ("crash", "RuntimeError: an illegal")]
)
def test_a_fault_is_shown_and_fails_the_command(where, fault, shown, monkeypatch, capsys):
    backend = backend_for((np if where == "cpu" else sys.modules["cupy"]).ones(1))
    right = backend.kernel

    def wrong(table, dtype):
        if not isinstance(table, tables.Hadamard):
            return right(table, dtype)
        if fault == "crash":
            raise RuntimeError("an illegal\nmemory access")
        return right(replace(table, scale=table.scale * 1.00001), dtype)

    cases = [case for case in check.accuracy_cases() if case.name == "fwht"]
    monkeypatch.setattr(check, "accuracy_cases", lambda: cases)
    monkeypatch.setattr(backend, "kernel", wrong)
    assert cli.main(["check", "--device", where]) == 1
    report = capsys.readouterr().out
    assert f"fwht, forward, float32: {shown}" in report
    assert report.endswith("FAILED: 1 of the comparisons\n")
