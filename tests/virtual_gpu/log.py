"""What the device was asked to do, for tests to look at."""

from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field

from tests.virtual_gpu import streams


@dataclass
class Launch:
    """One kernel or library call. The last two fields are filled in once it has run."""

    kernel: str
    device: int
    stream: int  # CuPy's pointer
    blocks: int = 0
    threads: int = 0
    resident: int = 0  # the blocks that fit a multiprocessor
    parameters: tuple[tuple[str, int], ...] = ()  # "integer", "float" or "bytes", and the size
    counts: Counter = field(default_factory=Counter)  # by the names of `native.Counts`
    # By each allocation's address: its size, and the bytes moved in it.
    traffic: dict[int, tuple[int, int]] = field(default_factory=dict)


@dataclass
class Record:
    watch: bool
    launches: list[Launch] = field(default_factory=list)
    calls: Counter = field(default_factory=Counter)  # of CUDA's functions, by name, and "host copy"

    def total(self, name):
        return sum(launch.counts[name] for launch in self.launches)


_active = []


@contextmanager
def recording(watch=False):
    """Records what happens inside, and runs it at the end.

    `watch` also counts sectors and wavefronts and checks global memory for races, more slowly.
    """
    _active.append(record := Record(watch))
    try:
        yield record
        streams.run_everything()
    finally:
        _active.pop()


def is_watching():
    return any(record.watch for record in _active)


def note_call(name):
    for record in _active:
        record.calls[name] += 1


def note_launch(launch):
    for record in _active:
        record.launches.append(launch)
    return launch
