"""What a case of the report is given, and how it says that it cannot run."""

import shutil
import subprocess
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.timing import Effort, Record


class Unavailable(Exception):
    """The machine lacks something, so the case is skipped. A missing package counts as this too."""


@dataclass(frozen=True)
class Run:
    effort: Effort  # tiny sizes on the virtual GPU, and else the real ones
    is_virtual: bool
    is_warm_up: bool  # only to fill CuPy's cache of compiled kernels
    processes: int  # how many may share the GPU
    folder: Path  # the report's
    record: Callable[[Record], None]  # which is written at once


Case = Callable[[Run], None]  # it fails by raising


def matching(cases: dict[str, Case], text: str) -> dict[str, Case]:
    """The case of that name, or else all whose name contains the text."""
    if text in cases:
        return {text: cases[text]}
    return {name: case for name, case in cases.items() if text in name}


def program(name: str) -> str:
    if not (path := shutil.which(name)):
        raise Unavailable(f"needs {name} on the PATH")
    return path


def output_of(command: Sequence[str], **options: Any) -> str:
    """What a command prints. It fails with that text if the command does."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    result = subprocess.run(command, text=True, errors="replace", **pipes, **options)  # type: ignore[call-overload]
    if result.returncode:
        name = Path(command[0]).name
        raise AssertionError(f"{name} ended with status {result.returncode}:\n{result.stdout}")
    return result.stdout
