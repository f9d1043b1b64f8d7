"""`fastjl check`."""

import re
import sys
from dataclasses import replace
from importlib import metadata
from unittest import mock

import numpy as np
import pytest

import fastjl
from fastjl import cli
from fastjl.backends import backend_for, cpu
from fastjl.backends.common import tables
from fastjl.backends.cuda.common import capture, kernels
from fastjl.cli import check
from fastjl.operators import batching
from tests.devices import on_either_gpu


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
def test_it_reaches_every_cuda_kernel(cuda, capsys):
    with cuda.recording() as record:
        assert cli.main(["check", "--device", f"cuda:{cuda.other_index}"]) == 0
    card = "Virtual GPU, sm_80, 4" if cuda.is_virtual else r", sm_\d+, \d+"
    assert re.search(f"{card} multiprocessors", capsys.readouterr().out)
    assert {launch.device for launch in record.launches} == {cuda.other_index}
    launched = {launch.kernel for launch in record.launches}
    assert launched >= {"cuBLAS", "cuFFT", *kernels.kernel_files()}


@pytest.mark.parametrize("where", ["cpu", *on_either_gpu("cuda")])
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
    assert re.search(r"^  sors dct +\d+\.\d\d$", report, re.M)
    assert report.endswith("FAILED: 1 of the checks\n")


def test_a_rotation_that_rounds_wrongly_is_shown(virtual, monkeypatch, capsys):
    source = kernels.source
    monkeypatch.setattr(kernels, "source", lambda v: source(v).replace("cvt.rn.f16", "cvt.rz.f16"))
    monkeypatch.setattr(backend_for(virtual.xp.ones(1)).launch, "_compiled", {})
    monkeypatch.setattr(check, "accuracy_cases", list)
    assert cli.main(["check", "--device", "cuda"]) == 1
    assert len(re.findall(r"to float16, n = \d+: relative error", capsys.readouterr().out)) == 2


def test_timed_calls_are_planned_once(device, monkeypatch, capsys):
    monkeypatch.setattr(check, "_comparisons", lambda backend: iter(()))
    monkeypatch.setattr(check, "timed_operators", lambda n: {"sketch": fastjl.sketch(64, n)})
    with mock.patch.object(batching, "plan", wraps=batching.plan) as planning:
        assert cli.main(["check", "--device", "cpu" if device.is_cpu else "cuda"]) == 0
    assert planning.call_count == 1


def test_a_crash_while_timing_is_shown_and_fails_the_command(monkeypatch, capsys):
    monkeypatch.setattr(check, "accuracy_cases", list)
    monkeypatch.setattr("fastjl.cli.check.read_all", mock.Mock(side_effect=RuntimeError("illegal")))
    assert cli.main(["check"]) == 1
    assert capsys.readouterr().out.endswith(
        "cannot be timed: RuntimeError: illegal\nFAILED: 1 of the checks\n"
    )


def test_a_crash_in_the_graph_leaves_no_capture_open(cuda, monkeypatch, capsys):
    monkeypatch.setattr(check, "accuracy_cases", list)
    monkeypatch.setattr(capture, "work_arrays_in_the_graph", mock.Mock(side_effect=OSError("no")))
    assert cli.main(["check", "--device", "cuda"]) == 1
    report = capsys.readouterr().out
    assert "a CUDA graph: OSError: no" in report and "As multiples of that" in report


def test_it_needs_no_package_metadata(monkeypatch, capsys):
    monkeypatch.setattr(check, "accuracy_cases", list)
    monkeypatch.setattr(metadata.Distribution, "discover", lambda **_: iter(()))
    assert cli.main(["check"]) == 0
    assert capsys.readouterr().out.startswith(f"fastjl {fastjl.__version__}, numpy ")
