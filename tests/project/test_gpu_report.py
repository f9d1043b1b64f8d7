"""benchmarks/gpu-report: its rehearsal, what a crash costs, and what it concludes."""

import json
import os
import re
import subprocess
import sys
import sysconfig
import textwrap
import venv
from pathlib import Path

import pytest

from benchmarks.gpu import command, report, tools, workspace
from benchmarks.gpu.cases import Run, Unavailable
from benchmarks.gpu.journal import Journal
from benchmarks.gpu.results import Outcome, Results
from benchmarks.gpu.supervisor import Setting, spread, supervise
from benchmarks.timing import FULL
from fastjl.backends.cuda.common.kernels import kernel_files
from tests.support import ROOT

# What a borrowed GPU machine lacks, as the names in site-packages begin.
MISSING = (
    *("fastjl", "_editable", "dask", "distributed", "zarr", "skops", "ducc0", "fht_cpu", "trak"),
    *("lda", "spgl1", "pylops", "netcdf4", "hdf5plugin", "dattri", "faiss"),
)


def events_of(folder, stage):
    events = map(json.loads, (folder / "results.jsonl").read_text().splitlines())
    return [event for event in events if event["stage"] == stage]


def records_of(folder, stage):
    return [event["record"] for event in events_of(folder, stage) if "record" in event]


@pytest.mark.slow
@pytest.mark.heavy
def test_the_rehearsal_on_a_python_like_a_borrowed_machines(virtual, tmp_path):
    venv.create(python := tmp_path / "python")
    (packages,) = python.glob("lib/*/site-packages")
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if not entry.name.lower().startswith(MISSING):
            (packages / entry.name).symlink_to(entry)
    path = os.pathsep.join([str(python / "bin"), sysconfig.get_path("scripts"), os.environ["PATH"]])
    environment = {"PATH": path, "HOME": str(tmp_path)}  # and so no setting of pip's
    folder, stages = (
        tmp_path / "report",
        ["main", "speed", "figure3", "gradients", "lstsq", "tests", "sanitizer"],
    )
    only = "--only", *stages, "profile:sketch, 2^16 to 1024, bfloat16"
    ran = subprocess.run(
        [ROOT / "benchmarks" / "gpu-report", "report", "--virtual", "--commit", "abc", *only],
        env=environment,
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    text = (folder / "report.md").read_text()
    assert ran.returncode == 0, text + ran.stderr
    opening = r"# GPU report\n\n\*\*PASSED\.\*\* Cases: \d+ passed, 1 skipped\. .*rehearsal.*\n\n"
    assert re.match(opening + r"- Card: Virtual GPU, sm_90.*\n.*\n.*CuPy.*\n- Commit: abc\n", text)
    assert sorted(os.listdir(folder)) == ["figure3.png", "log.txt", "report.md", "results.jsonl"]

    assert [event["state"] for event in events_of(folder, "build")] == ["passed"]
    *photographs, checked = records_of(folder, "main")
    assert len(photographs) == 6 and checked["output"].endswith("OK\n")
    assert all(each["error"] < 2e-6 and each["cpu_kernel"] != "numpy" for each in photographs)
    jobs = records_of(folder, "speed")
    assert not any(job["left_out"] for job in jobs)
    assert all({"device copy", "CuPy", "torch"} < set(job["seconds"]) for job in jobs)
    peers = {"stored matrix, TF32", "stored matrix, bfloat16", "CountSketch, cuSPARSE"}
    assert peers < set(jobs[0]["seconds"])
    timed = {record["name"] for record in records_of(folder, "figure3")}
    assert timed == {"library SORS", "library E = BC", "fastjl SORS", "fastjl E = BC"}
    assert [each["replayed"] for each in records_of(folder, "gradients")] == [["places.weight"]] * 2
    assert [len(each["seconds"]) for each in records_of(folder, "lstsq")] == [3] * 3
    passed = [each["test"] for each in records_of(folder, "tests") if each["outcome"] == "passed"]
    for name in ("every_kernel", "reduce_overhead", "thousands_of_tiny_parts", "test_cupy_input"):
        assert any(name in test for test in passed)
    assert "| needs dask |" in text
    for tool in ("memcheck", "racecheck"):
        assert (
            f"{tool}: {len(kernel_files())} of {len(kernel_files())} kernels ran in clean cases."
            in text
        )


TRIAL_STAGE = """
import os, signal, sys, time, types
from functools import partial
from benchmarks.gpu.cases import matching
from benchmarks.gpu.stages import STAGES, Stage

def works(run):
    run.record({"process": os.getpid()})

def spoils(run):
    sys.modules["cupy"] = types.SimpleNamespace()  # so that every use of it raises
    raise RuntimeError("an illegal access")

def is_cut_short(run):
    works(run)
    time.sleep(600)

STAGES["trial"] = Stage(partial(matching, {
    "raises": lambda run: 1 / 0,
    "crashes": lambda run: os.kill(os.getpid(), signal.SIGSEGV),
    "hangs": lambda run: time.sleep(600),
    "lacks": lambda run: __import__("no_such_package.part"),
    "misspells": lambda run: __import__("numpy.no_such_part"),
    "spoils": spoils,
    "is cut short": is_cut_short,
    "works": works,
    "works too": works,
}))
"""


def outcomes_of(tmp_path, names, seconds=240):
    (scratch := tmp_path / "scratch").mkdir()
    environment = workspace.prepare(scratch, is_virtual=False)
    (scratch / "sitecustomize.py").write_text(TRIAL_STAGE)
    results = Results("abc", "today", False, {"trial": {name: Outcome() for name in names}})
    setting = Setting(scratch, environment, Journal(tmp_path, results), is_virtual=False)
    supervise(spread(setting, "trial", [(name, name) for name in names], seconds))
    return results.stages["trial"]


@pytest.mark.parametrize(
    ("case", "state", "detail", "same_process"),
    [
        ("raises", "failed", "ZeroDivisionError", True),
        ("lacks", "skipped", "needs no_such_package", True),
        ("misspells", "failed", "No module named 'numpy.no_such_part'", True),
        ("crashes", "failed", "ended with SIGSEGV", False),
        ("spoils", "failed", "an illegal access", False),
    ],
)
def test_trouble_costs_one_case(case, state, detail, same_process, tmp_path):
    before, troubled, after = outcomes_of(tmp_path, ["works", case, "works too"]).values()
    assert (before.state, troubled.state, after.state) == ("passed", state, "passed")
    assert detail in troubled.detail and detail in (tmp_path / "report.md").read_text()
    assert (before.records == after.records) == same_process


@pytest.mark.slow
def test_a_hang_costs_one_case_and_the_time_limit_keeps_what_has_arrived(tmp_path):
    hung, after, last = outcomes_of(tmp_path, ["hangs", "works", "is cut short"], 20).values()
    assert (hung.state, after.state, last.state) == ("failed", "passed", "unfinished")
    assert records_of(tmp_path, "trial") == after.records * 2
    with pytest.raises(ProcessLookupError):
        os.kill(last.records[0]["process"], 0)


@pytest.mark.slow
def test_a_test_that_spoils_the_gpu_costs_only_itself(virtual, tmp_path):
    code = """
        from tests.virtual_gpu import runtime

        def test_spoils(cuda):
            runtime.deviceSynchronize = runtime.memcpyAsync = None

        def test_comes_next(cuda):
            assert cuda.get(cuda.put([7])) == 7
    """
    ran = pytest_on_gpu(code, tmp_path)
    assert "FAILED test_trial.py::test_spoils[gpu]" in ran.stdout
    assert re.search(r"^1 failed, 2 passed", ran.stdout, re.M)  # the first one's call had passed


@pytest.mark.slow
def test_a_test_that_hangs_shows_where(virtual, tmp_path):
    code = """
        import time
        from tests import on_hardware
        on_hardware.MOST_SECONDS = 3

        def test_hangs(cuda):
            time.sleep(20)
    """
    ran = pytest_on_gpu(code, tmp_path)
    assert "FAILED test_trial.py::test_hangs[gpu]" in ran.stdout
    assert "Timeout (0:00:03)" in ran.stderr


def pytest_on_gpu(code, folder):
    environment = workspace.prepare(folder, is_virtual=True)
    (folder / "test_trial.py").write_text(textwrap.dedent(code))
    command = sys.executable, "-m", "pytest", "-p", "tests.conftest", "--gpu", "-n1", "-q"
    options = {"cwd": folder, "env": environment, "capture_output": True, "text": True}
    return subprocess.run([*command, "test_trial.py"], **options)


@pytest.mark.parametrize(
    ("printed", "status", "is_clean"),
    [
        ("launched: rotate\n========= ERROR SUMMARY: 0 errors", 0, True),
        ("launched: rotate\n========= ERROR SUMMARY: 10 errors", 1, False),
        ("launched: rotate\n========= Error: Device not supported", 0, False),
        ("========= ERROR SUMMARY: 0 errors", 0, False),
    ],
)
def test_only_a_clean_summary_passes_the_sanitizer(
    printed, status, is_clean, tmp_path, monkeypatch
):
    monkeypatch.setenv("PATH", str(tmp_path))
    case, records = tools.SANITIZER_CASES["memcheck, sketch"], []
    run = Run(FULL, False, False, 1, tmp_path, records.append)
    with pytest.raises(Unavailable, match="needs compute-sanitizer"):
        case(run)
    (tmp_path / "compute-sanitizer").write_text(f"#!/bin/sh\necho '{printed}'\nexit {status}")
    (tmp_path / "compute-sanitizer").chmod(0o755)
    if is_clean:
        case(run)
    else:
        with pytest.raises(AssertionError, match="========="):
            case(run)
    assert records == [{"tool": "memcheck", "kernels": ["rotate"]}] * is_clean


def timed(**microseconds):
    names = {"copy": "device copy", "cupy": "CuPy"}
    seconds = {names.get(who, who): {"median": us / 1e6} for who, us in microseconds.items()}
    return Outcome("passed", "", [{"bytes": 10**9, "seconds": seconds, "left_out": {}}])


def test_misses_are_listed_worst_first():
    jobs = {
        "meets": timed(copy=400, cupy=420, torch=430, slow=900),
        "is slow through torch": timed(copy=400, cupy=400, torch=660, slow=9000),
        "ties with a peer": timed(copy=400, cupy=410, torch=400, slow=9000, quick=410),
    }
    text = report.markdown(Results("abc", "today", False, {"speed": jobs}))
    assert "**PASSED.** Cases: 3 passed. 1 of 3 jobs meet the speed goal." in text
    misses, meets = text.split("### Jobs that meet it")
    assert re.findall(r"^\| (?:is|ties).*", misses, re.M) == [
        "| ties with a peer | 2.00 | 410 | 2439 | 2500 | 1.02 | 1.00 | quick | 1.00 |",
        "| is slow through torch | 1.50 | 660 | 1515 | 2500 | 1.00 | 1.65 | slow | 13.64 |",
    ]
    assert "| meets | 0.98 |" in meets


@pytest.mark.parametrize(
    ("states", "verdict"),
    [
        (["passed", "skipped"], "PASSED"),
        (["passed", "unfinished"], "INCOMPLETE"),
        (["skipped", "skipped"], "INCOMPLETE"),
        (["failed", "unfinished"], "FAILED"),
    ],
)
def test_the_verdict(states, verdict):
    stages = {
        "machine": {"the GPU": Outcome("passed")},
        "main": dict(enumerate(map(Outcome, states))),
    }
    assert Results("abc", "today", False, stages).verdict == verdict


@pytest.mark.parametrize(
    ("only", "message"),
    [
        ("sped", "there is no stage 'sped'"),
        ("speed:scetch", "no case of speed has 'scetch'"),
        ("profile:sketch", "profile takes one case"),
    ],
)
def test_a_bad_choice_is_refused_before_anything_is_written(only, message, tmp_path, capsys):
    with pytest.raises(SystemExit):
        command.main([str(tmp_path / "report"), "--only", only])
    assert message in capsys.readouterr().err and not os.listdir(tmp_path)


def test_with_no_gpu_it_fails_at_once_and_says_why(tmp_path):
    (tmp_path / "figure3.png").write_text("of an earlier report")
    script = sys.executable, ROOT / "benchmarks" / "gpu-report", tmp_path
    environment = {**os.environ, "CUDA_VISIBLE_DEVICES": ""}
    assert subprocess.run(script, env=environment, capture_output=True).returncode == 1
    text = (tmp_path / "report.md").read_text()
    assert "**FAILED.** Cases: 1 failed, " in text and "--virtual rehearses" in text
    assert not (tmp_path / "figure3.png").exists()
