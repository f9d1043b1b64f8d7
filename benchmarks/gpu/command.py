"""Checks and times this checkout on a GPU, offline, and writes a report to FOLDER."""

import argparse
import datetime
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import fastjl
from benchmarks.gpu import figure3, report, tools, workspace
from benchmarks.gpu.journal import REPORT, Journal
from benchmarks.gpu.results import Outcome, Results
from benchmarks.gpu.stages import CHOSEN_BY_USERS, STAGES
from benchmarks.gpu.supervisor import Picked, Setting, Worker, spread, supervise
from fastjl import extension

Plan = dict[str, list[Picked]]
_BYTES_PER_PROCESS = 2**32  # of the GPU's memory


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("benchmarks/gpu-report", description=__doc__)
    add = parser.add_argument
    add(
        "folder", type=Path, nargs="?", metavar="FOLDER", help="an earlier report there is replaced"
    )
    add(
        "--only",
        nargs="+",
        action="extend",
        metavar="STAGE[:TEXT]",
        help=f"some of {', '.join(CHOSEN_BY_USERS)}, and of those the cases whose name contains "
        "TEXT. For tests, TEXT is as for pytest's -k. profile runs only if asked, on one case",
    )
    add("--list", action="store_true", help="show the cases, and run none")
    add("--minutes", type=float, help="the most to take (default: 7.8, or 60 with --virtual)")
    add("--commit", help="what to call the code, in a copy that git does not know")
    add("--virtual", action="store_true", help="rehearse at tiny sizes, on the virtual GPU")
    return parser


def _plan(only: Sequence[str] | None) -> Plan:
    picked: dict[str, dict[str, str]] = {stage: {} for stage in CHOSEN_BY_USERS}
    for wanted in only or [stage for stage in CHOSEN_BY_USERS if stage != "profile"]:
        stage, _, text = wanted.partition(":")
        if stage not in picked:
            raise ValueError(f"there is no stage {stage!r}; expected one of {', '.join(picked)}")
        if not (names := STAGES[stage].cases(text)):
            raise ValueError(f"no case of {stage} has {text!r} in its name; --list shows them")
        picked[stage] |= dict.fromkeys(names, text)
    if len(picked["profile"]) > 1:
        raise ValueError(f"profile takes one case, as in 'profile:{next(iter(picked['profile']))}'")
    return {stage: list(cases.items()) for stage, cases in picked.items() if cases}


def _with_own_steps(plan: Plan) -> Plan:
    """An editable install comes before any folder on Python's path, and is built already."""
    stages = ["machine", *([] if extension.module else ["build"])]
    for stage in plan:
        stages += [stage, "plot"] if stage == "figure3" else [stage]
    return {s: plan.get(s) or [(name, "") for name in STAGES[s].cases("")] for s in stages}


def _commit() -> str:
    if not (workspace.CHECKOUT / ".git").exists():
        return "unknown, since this copy has no .git; --commit names it"
    command = ["git", "describe", "--always", "--exclude=*", "--dirty= with uncommitted changes"]
    try:
        return subprocess.check_output(command, cwd=workspace.CHECKOUT, text=True).strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown, since git fails here; --commit names it"


def _warm_ups(setting: Setting, plan: Plan, seconds: float) -> Iterator[Worker]:
    """The build leaves most cores idle, so they compile the kernels of the timed stages."""
    shares = {stage: STAGES[stage].share for stage in plan if STAGES[stage].is_timed}
    for stage, share in shares.items():
        count = max(1, setting.processes * share // sum(shares.values()))
        yield from spread(setting, stage, plan[stage], seconds, count, is_warm_up=True)


def _run(setting: Setting, plan: Plan, seconds: float) -> None:
    deadline, results = time.monotonic() + seconds, setting.journal.results

    def run_stage(stage: str, limit: float, count: int = 1, beside: Iterable[Worker] = ()) -> None:
        start = time.monotonic()
        supervise([*spread(setting, stage, plan.get(stage, []), limit, count), *beside])
        results.seconds[stage] = time.monotonic() - start

    run_stage("machine", seconds / 4)
    if not results.counts("machine")["passed"]:
        return
    ((_, machine),) = results.records("machine")
    fitting = max(1, machine["memory_bytes"] // _BYTES_PER_PROCESS)
    setting.processes = min(len(os.sched_getaffinity(0)), fitting)
    run_stage("build", seconds / 2, beside=_warm_ups(setting, plan, seconds / 8))
    workspace.use_the_build(setting.workspace)

    # A stage gets its share of the time that is left, so what one saves serves the later ones.
    stages = [stage for stage in plan if stage not in ("machine", "build")]
    for index, stage in enumerate(stages):
        left, shares = deadline - time.monotonic(), [STAGES[s].share for s in stages[index:]]
        count = 1 if STAGES[stage].is_timed or stage == "tests" else setting.processes
        run_stage(stage, left * shares[0] / sum(shares), count)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        plan = _plan(options.only)
    except ValueError as error:
        parser.error(str(error))
    if options.list:
        print(*(f"{stage}:{name}" for stage, cases in plan.items() for name, _ in cases), sep="\n")
        return 0
    minutes = (60 if options.virtual else 7.8) if options.minutes is None else options.minutes
    if not options.folder or not minutes > 0:
        parser.error("--minutes must be positive" if options.folder else "FOLDER is required")
    if (installed := Path(fastjl.__file__).resolve().parents[1]) != workspace.CHECKOUT:
        parser.error(f"this Python takes fastjl from another checkout, {installed}")

    plan, folder = _with_own_steps(plan), options.folder.resolve()
    stages = {stage: {name: Outcome() for name, _ in cases} for stage, cases in plan.items()}
    results = Results(
        options.commit or _commit(), str(datetime.date.today()), options.virtual, stages
    )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for stale in (figure3.PLOT, tools.PROFILE):
            (folder / stale).unlink(missing_ok=True)
        journal = Journal(folder, results)
    except OSError as error:
        parser.error(f"cannot write to {folder}: {error.strerror}")
    for stop in (signal.SIGTERM, signal.SIGHUP):  # so that the workers are stopped too
        signal.signal(stop, signal.default_int_handler)
    try:
        with tempfile.TemporaryDirectory(prefix="fastjl-") as scratch:
            environment = workspace.prepare(Path(scratch), options.virtual)
            _run(Setting(Path(scratch), environment, journal, options.virtual), plan, 60 * minutes)
    except KeyboardInterrupt:
        print("interrupted")
    journal.write_report(even_if_unchanged=True)
    print(f"\n{report.summary(results)}\n\nThe whole report is {folder / REPORT}")
    return int(results.verdict != "PASSED")


if __name__ == "__main__":
    sys.exit(main())
