"""What the report knows, and what follows from it: the verdict, and how far each job misses."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from benchmarks.timing import Record

STATES = "passed", "failed", "skipped", "unfinished"
COPY, OURS = "device copy", ("CuPy", "torch")  # among a job's contenders
MOST_OVER_COPY, LEAST_SPEED_UP = 1.1, 2  # the goal


@dataclass(frozen=True)
class Outcome:
    state: str = "unfinished"
    detail: str = ""
    records: list[Record] = field(default_factory=list)


class Speed(NamedTuple):
    """One job's median times, in seconds."""

    name: str
    moved_bytes: int
    copy: float
    ours: dict[str, float]  # by interface
    peers: dict[str, float]

    @classmethod
    def of(cls, name: str, record: Record) -> "Speed":
        times = {who: timing["median"] for who, timing in record["seconds"].items()}
        ours = {who: times.pop(who) for who in OURS if who in times}
        return cls(name, record["bytes"], times.pop(COPY), ours, times)

    @property
    def slowest(self) -> float:
        """A job is judged by its slower interface."""
        return max(self.ours.values())

    @property
    def best_peer(self) -> str | None:
        return min(self.peers, key=self.peers.__getitem__, default=None)

    @property
    def miss(self) -> float:
        """How many times as fast it must become to meet both goals."""
        allowed = [MOST_OVER_COPY * self.copy, *(t / LEAST_SPEED_UP for t in self.peers.values())]
        return self.slowest / min(allowed)


@dataclass
class Results:
    commit: str
    date: str
    is_virtual: bool
    stages: dict[str, dict[str, Outcome]]  # by stage and case
    seconds: dict[str, float] = field(default_factory=dict)  # by stage

    def records(self, stage: str) -> list[tuple[str, Record]]:
        cases = self.stages.get(stage, {}).items()
        return [(case, record) for case, outcome in cases for record in outcome.records]

    def counts(self, *stages: str) -> Counter[str]:
        """Of the states of those stages' cases, or of all."""
        chosen = (self.stages[stage] for stage in stages or self.stages)
        return Counter(outcome.state for cases in chosen for outcome in cases.values())

    def speeds(self) -> list[Speed]:
        return [Speed.of(case, record) for case, record in self.records("speed")]

    @property
    def verdict(self) -> str:
        """A missed goal is no failure. A test can fail before its stage has ended."""
        counts = self.counts()
        if counts["failed"] or any(r["outcome"] == "failed" for _, r in self.records("tests")):
            return "FAILED"
        checks = set(self.stages) - {"machine", "build"}
        return (
            "PASSED"
            if self.counts(*checks)["passed"] and not counts["unfinished"]
            else "INCOMPLETE"
        )
