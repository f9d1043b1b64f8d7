"""Steps, which are all that ever runs, and the ways to put them together."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

from fastjl.backends.common.forms import ArrayForm, Form

WORK_ALIGNMENT = 64  # a cache line


class Step(NamedTuple):
    """A product for arrays of fixed forms, with nothing left to check, plan or compile.

    `run(x, out, work, stream)` takes addresses. `x` is a list of them for `Parts`, and the matrix
    itself if it is sparse. On a GPU the device must be current, and `stream` has a `ptr`, or is
    None for CuPy's current one.
    """

    run: Callable[[Any, int, int, Any], None]
    work_bytes: int = 0
    uses_arrays: bool = False  # of NumPy or CuPy, so it must run within `Backend.run`


NOTHING = Step(lambda *_: None)


def made_of(run: Callable[..., None], steps: Sequence[Step], own_bytes: int = 0) -> Step:
    """A step whose `run` calls those in turn, and keeps the start of the work array for itself."""
    work_bytes = own_bytes + max(step.work_bytes for step in steps)
    return Step(run, work_bytes, any(step.uses_arrays for step in steps))


def one_after_another(steps: Sequence[Step]) -> Step:
    """Each gets the same input, output and work array."""

    def run(*arguments: Any) -> None:
        for step in steps:
            step.run(*arguments)

    return steps[0] if len(steps) == 1 else made_of(run, steps)


def shifted(step: Step, x_bytes: int, out_bytes: int) -> Step:
    def run(x: int, out: int, work: int, stream: object) -> None:
        step.run(x + x_bytes, out + out_bytes, work, stream)

    return made_of(run, [step])


def chained(first: Step, middle: ArrayForm | None, second: Step) -> Step:
    """The first writes `middle`, in the work array, for the second. Without it they share `out`."""
    taken = -(-len(middle.extent) // WORK_ALIGNMENT) * WORK_ALIGNMENT if middle else 0
    run_first, run_second = first.run, second.run

    def run(x: Any, out: int, work: int, stream: object) -> None:
        between = work if taken else out
        run_first(x, between, work + taken, stream)
        run_second(between, out, work + taken, stream)

    return made_of(run, [first, second], taken)


def by_rows(
    chunks: Sequence[slice], plan: Callable[[Any, ArrayForm], Step], given: Form, out: ArrayForm
) -> Step:
    """plan(given, out) for one chunk of rows after another, which keeps the work array small."""
    if len(chunks) == 1:
        return plan(given, out)
    plan = cache(plan)
    steps = [plan(given.of_rows(rows), out.of_rows(rows)) for rows in chunks]

    def run(x: Any, target: int, work: int, stream: object) -> None:
        for rows, step in zip(chunks, steps, strict=True):
            step.run(given.advanced(x, rows), out.advanced(target, rows), work, stream)

    return made_of(run, steps)
