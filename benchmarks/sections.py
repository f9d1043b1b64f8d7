"""The CPU's sections, and how they share the machine."""

from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from typing import Any

from threadpoolctl import threadpool_limits
from tqdm import tqdm

import fastjl
from benchmarks import (
    comparison,
    default_operator,
    failure_rates,
    figure3,
    files,
    gradient_sketch,
    gradients,
    layer_gradients,
    least_squares,
    outer_cases,
    quantised_models,
    rotations,
    sparse_input,
    subspaces,
    targets,
    tensors,
)
from benchmarks.peers import Embed, best_pipeline
from benchmarks.timing import Effort, Record, wall_clock
from benchmarks.workloads import gaussian_rows


def _figure3(effort: Effort) -> Iterator[Record]:
    def peer(A: Any, basis: str, X: Any) -> Embed:
        return best_pipeline(A, basis, X, "fht_cpu" if basis == "hadamard" else "scipy.fft")()

    machine = figure3.Machine(lambda n: [gaussian_rows(figure3.SET_SIZE, n)], peer, wall_clock)
    return figure3.measure(effort, machine)


Section = Callable[[Effort], Iterator[Record]]
TIMED: dict[str, Section] = {
    "targets": targets.measure,
    "peers": comparison.measure,
    "growth": comparison.growth,
    "sparse": sparse_input.measure,
    "densities": sparse_input.at_every_density,
    "rotations": rotations.measure,
    "random-hadamard": quantised_models.measure,
    "least-squares": least_squares.dense,
    "sparse-least-squares": least_squares.sparse,
    "tall-matrices": least_squares.tall_matrices,
    "gradients": gradients.measure,
    "layer-gradients": layer_gradients.measure,
    "gradient-sketch": gradient_sketch.measure,
    "files": files.measure,
    "tensors": tensors.measure,
    "figure3": _figure3,
}
# These take no times, so they can share the machine. The longest come first.
UNTIMED: dict[str, Section] = {
    "hard-cases": failure_rates.on_hard_cases,
    "default": default_operator.on_hard_cases,
    "default-wide": default_operator.on_wide_input,
    "subspaces": subspaces.measure,
    "failure-rates": failure_rates.measure,
    "sizes": failure_rates.at_many_sizes,
    "own-rows": subspaces.own_rows,
    "rotation-failures": rotations.as_embeddings,
    "quantisation": rotations.quantisation,
    "perplexity": quantised_models.perplexities,
    "outer-cases": outer_cases.measure,
    "small-eps": failure_rates.at_small_eps,
    "real-data": failure_rates.on_real_data,
}
SECTIONS = TIMED | UNTIMED


def _on_one_thread(name: str, effort: Effort) -> tuple[str, list[Record]]:
    fastjl.set_num_threads(1)
    with threadpool_limits(1):
        return name, list(UNTIMED[name](effort))


def run_all(sections: dict[str, Section], effort: Effort) -> Iterator[tuple[str, list[Record]]]:
    """Timed sections run one by one. Several untimed ones then get a process each."""
    untimed = [name for name in sections if name in UNTIMED]
    together = untimed if len(untimed) > 1 else []
    for name, measure in sections.items():
        if name not in together:
            yield (
                name,
                list(tqdm(measure(effort), name, unit=" results", leave=False, disable=None)),
            )
    if together:
        workers = min(len(together), fastjl.info()["threads"])
        with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
            jobs = [pool.submit(_on_one_thread, name, effort) for name in together]
            yield from (job.result() for job in as_completed(jobs))
