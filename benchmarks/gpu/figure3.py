"""Stage 3: the times of the paper's Figure 3. Its errors depend only on the matrices."""

import importlib
from functools import partial
from typing import Any

from benchmarks import figure3
from benchmarks.gpu import arrays, cupy_peers
from benchmarks.gpu.cases import Case, Run, Unavailable
from benchmarks.gpu.journal import read_records
from benchmarks.timing import BRIEF, FULL, SMOKE, Effort, check_close, fastest
from benchmarks.workloads import BASES
from fastjl import Basis

PLOT = "figure3.png"


def _inputs(effort: Effort, points: int, n: int) -> list[arrays.Array]:
    return [arrays.numbers((points, n)) for _ in range(arrays.turns_for(4 * points * n, effort))]


def _best_pipeline(A: Any, basis: str, x: arrays.Array) -> cupy_peers.Embed:
    pipelines, expected = cupy_peers.pipelines(arrays.cupy(), A, basis), A.apply(x).get()
    for name, embed in pipelines.items():
        check_close(name, embed(x).get(), expected)
    calls = {name: partial(embed, x) for name, embed in pipelines.items()}
    return pipelines[fastest(calls, clock=arrays.event_clock())]


def _times(basis: Basis, n: int, run: Run) -> None:
    sizes = SMOKE if run.is_virtual else FULL
    # The virtual GPU takes a smaller figure, with the same cases.
    n = n if sizes is FULL else 2 ** (n.bit_length() // 2 + 2)
    points = run.effort.choose(figure3.SET_SIZE, 10, 5)
    machine = figure3.Machine(
        partial(_inputs, run.effort, points), _best_pipeline, arrays.event_clock()
    )
    pace = run.effort.choose(BRIEF, SMOKE, SMOKE)
    for record in figure3.times(basis, n, figure3.sizes_for(n, sizes), pace, machine):
        run.record(record)


def draw(run: Run) -> None:
    if not (records := read_records(run.folder, "figure3")):
        raise Unavailable("there are no times to draw")
    figure = importlib.import_module("benchmarks.plots").figure3_times(records)
    if run.is_virtual:
        figure.suptitle("A rehearsal on the virtual GPU: these times mean nothing")
    figure.savefig(run.folder / PLOT, dpi=90)


CASES: dict[str, Case] = {
    f"{basis}, N = 2^{n.bit_length() - 1}": partial(_times, basis, n)
    for n in figure3.lengths(FULL)
    for basis in BASES
}
