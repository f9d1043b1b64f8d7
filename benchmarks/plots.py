"""Draws a section's records."""

from collections.abc import Iterator
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from benchmarks.timing import Record, select
from benchmarks.workloads import ALL_WORKLOADS

_TIME_STYLES = {
    "library SORS": ("plain SORS, library transform", "tab:red", "-"),
    "library E = BC": ("E = BC, library transform", "tab:blue", ":"),
    "fastjl E = BC": ("fastjl block_sors", "tab:blue", "-"),
    "fastjl SORS": ("fastjl sors (pruned)", "tab:green", "--"),
}
_HEADLINE = {
    "read limit": "only reading the input",
    "sketch": "fastjl.sketch",
    "sors hadamard": "fastjl.sors",
    "SciPy CountSketch": "SciPy's CountSketch",
    "scikit-learn sparse": "SparseRandomProjection",
    "scikit-learn Gaussian": "GaussianRandomProjection",
}


def figure3(section: str, records: list[Record]) -> Iterator[tuple[str, Figure]]:
    sizes = sorted({record["m"] for record in records})
    for basis in dict.fromkeys(record["basis"] for record in records):
        figure = Figure(figsize=(4.2 * len(sizes) + 1, 7), layout="constrained")
        axes = figure.subplots(2, len(sizes), sharex=True, sharey="row", squeeze=False)
        for (above, below), m in zip(axes.T, sizes, strict=True):
            _draw_times(above, [r for r in select(records, basis=basis) if "seconds" in r], m)
            _draw_errors(below, [r for r in select(records, basis=basis, m=m) if "error" in r])
            above.set(title=f"m = m1 = {m}", yscale="log")
            below.set_xscale("log", base=2)
            below.set_xlabel("N")
        axes[0, 0].set_ylabel("seconds per 100 vectors")
        axes[1, 0].set(ylabel="largest norm error in a set, mean (%)", ylim=(0, None))
        axes[0, 0].legend(fontsize=8)
        axes[1, -1].legend(fontsize=8)
        figure.suptitle(f"E = BC against SORS: {basis}")
        yield f"{section}-{basis}", figure


def figure3_times(records: list[Record]) -> Figure:
    """The upper halves of `figure3`, with a row for each basis."""
    bases, sizes = (list(dict.fromkeys(r[key] for r in records)) for key in ("basis", "m"))
    figure = Figure(figsize=(4.2 * len(sizes) + 2, 3.2 * len(bases) + 0.5), layout="constrained")
    axes = figure.subplots(len(bases), len(sizes), sharex=True, sharey=True, squeeze=False)
    for row, basis in zip(axes, bases, strict=True):
        for ax, m in zip(row, sizes, strict=True):
            if select(records, basis=basis, m=m):
                _draw_times(ax, select(records, basis=basis), m)
            ax.set(title=f"{basis}, m = m1 = {m}", yscale="log", xlabel="N")
            ax.set_xscale("log", base=2)
        row[0].set_ylabel("seconds per 100 vectors")
    axes[0, 0].legend(fontsize=8)
    figure.suptitle("E = BC against SORS on a GPU")
    return figure


def _draw_times(ax: Any, records: list[Record], m: int) -> None:
    for name, (label, colour, line) in _TIME_STYLES.items():
        points = select(records, name=name, **({} if name == "library SORS" else {"m": m}))
        n, low, median, high = zip(
            *([p["n"], *(p["seconds"][key] for key in ("low", "median", "high"))] for p in points),
            strict=True,
        )
        ax.plot(n, median, line, color=colour, marker=".", label=label)
        ax.fill_between(n, low, high, color=colour, alpha=0.15, linewidth=0)
    ax.grid(alpha=0.3)


def _draw_errors(ax: Any, records: list[Record]) -> None:
    for name, colour in [("SORS", "tab:red"), ("E = BC", "tab:blue")]:
        for vectors, line in [("random", "-"), ("one block", "--")]:
            points = select(records, name=name, vectors=vectors)
            errors, spreads = (
                [100 * p[key] for p in points] for key in ("error", "standard_error")
            )
            n = [point["n"] for point in points]
            ax.errorbar(
                n, errors, spreads, fmt="." + line, color=colour, label=f"{name}, {vectors}"
            )
    ax.grid(alpha=0.3)


def bars(title: str, records: list[Record], panel_key: str) -> Figure:
    panels = list(dict.fromkeys(record[panel_key] for record in records))
    names = list(dict.fromkeys(record["name"] for record in records))
    columns = min(3, len(panels))
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(3 * columns + 2, 4 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for ax, panel in zip(axes, panels, strict=False):
        _draw_bars(ax, select(records, **{panel_key: panel}), names, log=True)
        ax.set_title(panel, fontsize=10)
    axes[0].invert_yaxis()
    figure.suptitle(title)
    return figure


def headline(records: list[Record]) -> Figure:
    """What a user would choose between on one workload, in order of speed."""
    shown = [{**r, "name": _HEADLINE[r["name"]]} for r in records if r["name"] in _HEADLINE]
    shown.sort(key=lambda record: -record["seconds"]["median"])
    figure = Figure(figsize=(8, 2.8), layout="constrained")
    ax = figure.subplots()
    _draw_bars(ax, shown, [record["name"] for record in shown], log=False)
    ax.spines[["top", "right"]].set_visible(False)
    figure.suptitle(
        "{vectors} vectors from {n:,} to {m} numbers, {dtype}, {threads} cores".format(**shown[0])
    )
    return figure


def _draw_bars(ax: Any, records: list[Record], names: list[str], log: bool) -> None:
    found = {record["name"]: 1e3 * record["seconds"]["median"] for record in records}
    colours = ["tab:blue" if "sors" in name or "sketch" in name else "tab:grey" for name in found]
    drawn = ax.barh(list(map(names.index, found)), list(found.values()), color=colours, log=log)
    labels = [f"{value:.0f}" if value >= 10 else f"{value:.2g}" for value in found.values()]
    ax.bar_label(drawn, labels, fontsize=8, padding=2)
    ax.set_yticks(range(len(names)), names)
    ax.set_xlabel("ms")
    if log:
        ax.set_xlim(min(found.values()) / 2, max(found.values()) * 4)


def errors_and_times(records: list[Record]) -> Figure:
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    axes = figure.subplots(2, 2, sharey="row", sharex="col")
    for (by_size, by_time), case in zip(axes, ("raw", "whitened"), strict=True):
        for name in dict.fromkeys(record["name"] for record in records):
            points = select(records, case=case, name=name)
            sizes, errors = ([point[key] for point in points] for key in ("m", "error"))
            by_size.loglog(sizes, errors, "o-", label=name)
            by_time.loglog([1e3 * point["seconds"]["median"] for point in points], errors, "o-")
        gaussian = [point["gaussian_error"] for point in points]
        by_size.loglog(sizes, gaussian, "k:", label="a Gaussian matrix")
        by_size.set_ylabel(f"{case} gradients: RMS error of cosines")
        for ax in (by_size, by_time):
            ax.grid(alpha=0.3, which="both")
    axes[1, 0].set_xticks(sizes, list(map(str, sizes)))
    axes[1, 0].set_xticks([], minor=True)
    axes[1, 0].set_xlabel("m")
    axes[1, 1].set_xlabel("ms")
    for axis in (axes[1, 1].xaxis, axes[0, 0].yaxis, axes[1, 0].yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def _shape(record: Record) -> str:
    layout = ", as columns" if record["as_columns"] else ""
    return "{vectors} x {n:,} to {m}\n{dtype}".format(**record) + layout


def draw(section: str, records: list[Record]) -> Iterator[tuple[str, Figure]]:
    if section == "figure3":
        yield from figure3(section, records)
    elif section == "peers":
        names = [work.name for work in ALL_WORKLOADS]  # not their variations
        standard = [{**r, "shape": _shape(r)} for r in records if r["workload"] in names]
        yield section, bars(f"{records[0]['threads']} threads", standard, "shape")
        yield "speed", headline(select(records, workload="W2"))
    elif section == "layer-gradients":
        yield section, errors_and_times(records)
