"""Runs the benchmarks, and writes each section as JSON, Markdown tables and plots."""

import argparse
import json
import os
import platform
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from tqdm import tqdm

import fastjl
from benchmarks import (
    counts,
    host_cost,
    plots,
    tables,
    targets,
)
from benchmarks.machine import LesserBlas, blas_libraries, cpu_name, version_of
from benchmarks.timing import FULL, QUICK, SMOKE, Record

_PACKAGES = (
    "fastjl",
    "numpy",
    "scipy",
    "scikit-learn",
    "fht-cpu",
    "ducc0",
    "torch",
    "traker",
    "dattri",
    "transformers",
    "faiss-cpu",
)


def machine() -> Record:
    return {
        "cpu": cpu_name(),
        "cores": os.cpu_count(),
        "system": f"{platform.system()} {platform.machine()}",
        "versions": {
            "python": platform.python_version(),
            **{package: version_of(package) for package in _PACKAGES},
        },
        "blas": blas_libraries(),
        **fastjl.info(),
    }


def main(arguments: Sequence[str] | None = None) -> None:
    given = sys.argv[1:] if arguments is None else arguments
    if {"virtual", "--device=virtual"} & set(given):
        counts.virtual_gpu().install_with_torch()
    from benchmarks.sections import SECTIONS, Section, run_all  # which imports torch

    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add(
        "--quick",
        dest="effort",
        action="store_const",
        const=QUICK,
        default=FULL,
        help="smaller inputs, in a few minutes",
    )
    add(
        "--smoke",
        dest="effort",
        action="store_const",
        const=SMOKE,
        help="tiny inputs, to test the harness",
    )
    add("--device", choices=["cpu", "virtual"], default="cpu", help="virtual: counts")
    add("--only", nargs="+", choices=SECTIONS, help="the CPU sections to run (default: all)")
    add("--cases", default="", metavar="TEXT", help="only the targets whose name contains this")
    add("--out", type=Path, default=Path("results"), help="the folder to write (default: results)")
    options = parser.parse_args(arguments)
    available: dict[str, Section] = {
        **SECTIONS,
        "targets": partial(targets.measure, matching=options.cases),
    }
    sections = {name: available[name] for name in options.only or available}
    if not any(options.cases in case.name for case in targets.CASES):
        parser.error(f"no target's name contains {options.cases!r}")
    if options.device == "virtual":
        sections = {
            "counts": counts.measure,
            "part-counts": counts.measure_parts,
            "host-cost": host_cost.measure,
        }
    options.out.mkdir(parents=True, exist_ok=True)
    results = run_all(sections, options.effort)
    for name, records in tqdm(results, total=len(sections), unit="section", disable=None):
        document = {"mode": options.effort.name, "machine": machine(), "records": records}
        (options.out / f"{name}.json").write_text(json.dumps(document, indent=1))
        (options.out / f"{name}.md").write_text(text := tables.markdown(name, records))
        if options.device == "virtual":
            tqdm.write(text)
        for stem, figure in plots.draw(name, records):
            figure.savefig(options.out / f"{stem}.png", dpi=90)
    print(f"wrote {', '.join(sections)} to {options.out}/")


if __name__ == "__main__":
    try:
        main()
    except LesserBlas as error:
        sys.exit(str(error))
