"""Keeps workers running until their cases are done or their time is up."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from benchmarks.gpu.journal import Journal

Picked = tuple[str, str]  # a case's name, and the text that picks it from its stage
_POLL_SECONDS = 0.1
_QUOTED_BYTES = 2000  # of a process that crashed


@dataclass
class Setting:
    """What all workers share."""

    workspace: Path
    environment: dict[str, str]
    journal: Journal
    is_virtual: bool
    processes: int = 1


class Worker:
    """Runs cases in order. One that crashes or hangs fails, and a new process takes the rest."""

    def __init__(
        self,
        setting: Setting,
        stage: str,
        cases: Sequence[Picked],
        seconds: float,
        is_warm_up: bool,
    ) -> None:
        """`seconds` is for all the cases. What a warm-up finds is thrown away."""
        self.setting, self.stage, self.is_warm_up = setting, stage, is_warm_up
        self.waiting = list(cases)  # the first one is running
        self._deadline, self._patience = time.monotonic() + seconds, seconds / 2
        self._start()

    @property
    def is_running(self) -> bool:
        return self._process is not None

    def _start(self) -> None:
        setting, folder = (
            self.setting,
            Path(tempfile.mkdtemp(".worker", ".", self.setting.workspace)),
        )
        self._events, self._output, self._read = folder / "events", folder / "output", 0
        self._events.touch()
        order = {
            "stage": self.stage,
            "cases": self.waiting,
            "events": str(self._events),
            "folder": str(setting.journal.folder),
            "processes": setting.processes,
            "is_virtual": setting.is_virtual,
            "is_warm_up": self.is_warm_up,
        }
        with self._output.open("wb") as output:
            self._process: subprocess.Popen[bytes] | None = subprocess.Popen(
                [sys.executable, "-m", "benchmarks.gpu.worker", json.dumps(order)],
                cwd=setting.workspace,
                env=setting.environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,  # so that its own children can be killed with it
            )
        self._since, self._logged, self._is_spoilt = time.monotonic(), 0, False

    def poll(self) -> None:
        """A case may take half of the time, or all that is left if no other is waiting for it."""
        assert self._process
        status = self._process.poll()
        self._take_events()
        if not self.waiting or time.monotonic() > self._deadline:
            self.stop()
        elif status is not None:
            how = signal.Signals(-status).name if status < 0 else f"status {status}"
            last_words = self._output.read_bytes()[-_QUOTED_BYTES:].decode(errors="replace")
            self._restart(
                None if self._is_spoilt else f"its process ended with {how}:\n{last_words}"
            )
        elif len(self.waiting) > 1 and time.monotonic() - self._since > self._patience:
            self._restart(f"it had not ended after {self._patience:.0f} s")

    def _take_events(self) -> None:
        with self._events.open("rb") as file:
            file.seek(self._read)
            *lines, _unfinished = file.read().split(b"\n")
        for line in lines:
            self._read += len(line) + 1
            event = json.loads(line)
            if "state" in event:
                self._end_case(event["state"], event["detail"])
                self._is_spoilt = event.get("is_spoilt", False)
            elif not self.is_warm_up:
                self.setting.journal.add_record(self.stage, event["case"], event["record"])

    def _end_case(self, state: str, detail: str) -> None:
        (name, _), now = self.waiting.pop(0), time.monotonic()
        if not self.is_warm_up:
            self.setting.journal.end_case(self.stage, name, state, detail, now - self._since)
        self._since = now
        self._copy_output()

    def _copy_output(self) -> None:
        with self._output.open("rb") as file:
            file.seek(self._logged)
            self._logged += len(text := file.read())
        if not self.is_warm_up:
            self.setting.journal.log(text)

    def _restart(self, failure: str | None) -> None:
        self.stop()
        if failure:
            self._end_case("failed", failure)
        if self.waiting:
            self._start()

    def stop(self) -> None:
        if self._process:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
            self._process = None
            self._copy_output()


def spread(
    setting: Setting,
    stage: str,
    cases: Sequence[Picked],
    seconds: float,
    count: int = 1,
    is_warm_up: bool = False,
) -> list[Worker]:
    """Deals the cases out to at most `count` workers."""
    hands = (cases[first::count] for first in range(count))
    return [Worker(setting, stage, hand, seconds, is_warm_up) for hand in hands if hand]


def supervise(workers: Sequence[Worker]) -> None:
    """However it returns, no worker is left running."""
    try:
        while running := [worker for worker in workers if worker.is_running]:
            time.sleep(_POLL_SECONDS)
            for worker in running:
                worker.poll()
            running[0].setting.journal.write_report()
    finally:
        for worker in workers:
            worker.stop()
