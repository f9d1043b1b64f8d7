"""Stage 4: `pytest --gpu` on all cores, with a record for each test as it ends."""

import importlib
from functools import partial
from typing import Any

from benchmarks.gpu.cases import Case, Run


class _Recorder:
    """A pytest plug-in. Under xdist it runs in the process that gets the workers' reports."""

    def __init__(self, run: Run) -> None:
        self.run, self.seen = run, set[str]()

    def pytest_collectreport(self, report: Any) -> None:
        if not report.passed and report.nodeid not in self.seen:  # each worker collects
            self.seen.add(report.nodeid)
            self._record(report)

    def pytest_runtest_logreport(self, report: Any) -> None:
        if report.when == "call" or not report.passed:
            self._record(report)

    def _record(self, report: Any) -> None:
        is_skip = report.skipped and isinstance(report.longrepr, tuple)
        detail = report.longrepr[2].removeprefix("Skipped: ") if is_skip else report.longreprtext
        self.run.record({"test": report.nodeid, "outcome": report.outcome, "detail": detail})


def _run_tests(expression: str, run: Run) -> None:
    pytest = importlib.import_module("pytest")
    importlib.import_module("xdist.dsession")  # it also replaces a process that crashed
    options = ["--gpu", "-q", "--tb=short", "-p", "no:cacheprovider", "-k", expression]
    options += ["-n", str(run.processes), "--dist", "worksteal", "--max-worker-restart", "200"]
    options += ["-W", "ignore::pytest.PytestAssertRewriteWarning"]  # xdist is imported already
    if run.is_virtual:
        options += ["-m", "not hardware_only", *([] if expression else ["--one-of-each"])]
    status = pytest.main(options, plugins=[_Recorder(run)])
    if status:
        raise AssertionError(f"pytest ended with {status!r}")


def cases(expression: str) -> dict[str, Case]:
    """For an expression as pytest's -k takes it."""
    return {expression or "all": partial(_run_tests, expression)}
