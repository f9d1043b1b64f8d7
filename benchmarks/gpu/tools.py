"""Stages 5 and 6: NVIDIA's compute-sanitizer and ncu. Each starts this file as its program."""

import importlib
import re
import sys
from functools import partial
from typing import Any

from benchmarks.gpu import arrays, speed
from benchmarks.gpu.cases import Case, Run, Unavailable, output_of, program
from benchmarks.gpu.jobs import JOBS
from benchmarks.timing import FULL, SMOKE
from fastjl.backends.cuda.common import kernels

PROFILE = "profile.txt"
_LAUNCHED = "launched:"
# A tool that could not attach prints no such line.
_ALL_CLEAR = {"memcheck": "ERROR SUMMARY: 0 errors", "racecheck": "RACECHECK SUMMARY: 0 hazards"}
_SANITIZER_OPTIONS = (
    *("--error-exitcode", "1", "--print-limit", "5", "--show-backtrace", "device"),
    *("--report-api-errors", "no"),  # CuPy expects some, and raises the others
    *("--launch-timeout", "0"),  # on a busy machine, Python's imports may outlast the default
    *("--max-connections", "256"),  # each sanitizer takes a port, and by default there are ten
)
_SECTIONS = (
    *("SpeedOfLight", "LaunchStats", "Occupancy", "ComputeWorkloadAnalysis"),
    *("MemoryWorkloadAnalysis", "SchedulerStats", "WarpStateStats", "InstructionStats"),
)


def _groups() -> dict[str, Any]:
    return importlib.import_module("tests.cuda.exercise").GROUPS


def _as_program(*arguments: object) -> list[str]:
    return [sys.executable, "-m", "benchmarks.gpu.tools", *map(str, arguments)]


def sanitizer_command(tool: str) -> list[str]:
    padding = (
        ["--padding", "256"] if tool == "memcheck" else []
    )  # or an overrun may hit a neighbour
    return [program("compute-sanitizer"), "--tool", tool, *_SANITIZER_OPTIONS, *padding]


def _sanitize(tool: str, group: str, run: Run) -> None:
    """No tool can attach to the virtual GPU, which makes such checks itself."""
    wrapper = [] if run.is_virtual else sanitizer_command(tool)
    output = output_of([*wrapper, *_as_program("exercise", group, "f" if run.is_virtual else "fd")])
    launched = re.search(f"^{_LAUNCHED}(.*)", output, re.M)
    if not launched or not (run.is_virtual or _ALL_CLEAR[tool] in output):
        raise AssertionError(f"{tool} gave no clean summary:\n{output}")
    run.record({"tool": tool, "kernels": launched[1].split()})


def _exercise(group: str, precisions: str) -> None:
    cupy = arrays.cupy()
    cupy.cuda.set_allocator(None)  # within the pool's large blocks, no overrun would show
    kernels.OPTIONS += ("-lineinfo",)
    with importlib.import_module("tests.cuda.hardware").recording(cupy) as record:
        for precision in precisions:
            _groups()[group](cupy, precision)
    cupy.cuda.Device().synchronize()
    print(
        _LAUNCHED, *sorted({each.kernel for each in record.launches} & set(kernels.kernel_files()))
    )


def profiler_command() -> list[str]:
    sections = (f"--section={name}" for name in _SECTIONS)
    return [program("ncu"), "--clock-control=none", "--profile-from-start=off", *sections]


def _profile(name: str, run: Run) -> None:
    if run.is_virtual:
        output_of(_as_program("one_call", name, SMOKE.name))
        raise Unavailable("the call ran, but ncu needs a real GPU")
    output = output_of([*profiler_command(), *_as_program("one_call", name, FULL.name)])
    (run.folder / PROFILE).write_text(output, encoding="utf-8")
    if "Speed Of Light" not in output:
        raise AssertionError(f"ncu measured no kernel:\n{output}")
    run.record({"output": output})


def _one_call(name: str, size: str) -> None:
    effort, cupy = FULL if size == FULL.name else SMOKE, arrays.cupy()
    job = JOBS[name].sized(effort)
    call = job.call(job.build(), speed.inputs_for(job, effort)[0])
    call()  # its tables are no part of the profile
    cupy.cuda.Device().synchronize()
    with importlib.import_module("cupyx.profiler").profile():
        call()
        cupy.cuda.Device().synchronize()


SANITIZER_CASES: dict[str, Case] = {
    f"{tool}, {group}": partial(_sanitize, tool, group)
    for tool in _ALL_CLEAR
    for group in _groups()
}
PROFILE_CASES: dict[str, Case] = {name: partial(_profile, name) for name in JOBS}

if __name__ == "__main__":
    {"exercise": _exercise, "one_call": _one_call}[sys.argv[1]](*sys.argv[2:])
