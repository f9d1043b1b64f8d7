"""The report's stages, in order of value."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from benchmarks.gpu import (
    figure3,
    gradients,
    hardware_tests,
    least_squares,
    machine,
    main_job,
    speed,
    tools,
    workspace,
)
from benchmarks.gpu.cases import Case, matching


class Stage(NamedTuple):
    cases: Callable[[str], dict[str, Case]]  # those that a text picks. The empty one picks all
    share: int = 0  # of the time. It is a guess at the seconds on an H100 with 16 cores
    is_timed: bool = False  # so it gets one process, and its kernels are compiled ahead


def _only(name: str, case: Case, share: int = 0) -> Stage:
    return Stage(lambda _: {name: case}, share)


CHOSEN_BY_USERS = {
    "main": Stage(partial(matching, main_job.CASES), 40, is_timed=True),
    "speed": Stage(partial(matching, speed.CASES), 130, is_timed=True),
    "figure3": Stage(partial(matching, figure3.CASES), 40, is_timed=True),
    "gradients": Stage(partial(matching, gradients.CASES), 20, is_timed=True),
    "lstsq": Stage(partial(matching, least_squares.CASES), 25, is_timed=True),
    "tests": Stage(hardware_tests.cases, 110),
    "sanitizer": Stage(partial(matching, tools.SANITIZER_CASES), 70),
    "profile": Stage(partial(matching, tools.PROFILE_CASES), 40),
}
STAGES = {
    "machine": _only("the GPU", machine.describe),
    "build": _only("the checkout", workspace.build),
    "plot": _only("Figure 3", figure3.draw, 15),
    **CHOSEN_BY_USERS,
}
