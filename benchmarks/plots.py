"""Draws a section's records."""

from collections.abc import Iterator
from typing import Any

from matplotlib.figure import Figure

from benchmarks.timing import Record, select
from benchmarks.workloads import ALL_WORKLOADS

_TIME_STYLES = {
    "library SORS": ("plain SORS, library transform", "tab:red", "-"),
    "library E = BC": ("E = BC, library transform", "tab:blue", ":"),
    "fastjl E = BC": ("fastjl block_sors", "tab:blue", "-"),
    "fastjl SORS": ("fastjl sors (pruned)", "tab:green", "--"),
}
_PLAIN_NAMES = {
    "read limit": "only reading the input",
    "sketch": "fastjl sketch",
    "sors hadamard": "fastjl sors, Hadamard",
    "sors dct": "fastjl sors, DCT",
    "hadamard peer": "the same Hadamard matrix on fht_cpu",
    "dct peer": "the same DCT matrix on scipy.fft or ducc0",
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
        ax.set_title(panel)
    axes[0].invert_yaxis()
    figure.suptitle(title)
    return figure


def headline(records: list[Record]) -> Figure:
    """One workload, in order of speed."""
    shown = [r for r in records if "block_sors" not in r["name"] and "dft" not in r["name"]]
    shown = [{**r, "name": _PLAIN_NAMES.get(r["name"], r["name"])} for r in shown]
    shown.sort(key=lambda record: -record["seconds"]["median"])
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    ax = figure.subplots()
    _draw_bars(ax, shown, [record["name"] for record in shown], log=False)
    ax.spines[["top", "right"]].set_visible(False)
    figure.suptitle(
        "{vectors} vectors from {n} to {m} entries, {dtype}, {threads} threads".format(**shown[0])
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


def draw(section: str, records: list[Record]) -> Iterator[tuple[str, Figure]]:
    if section.endswith("figure3"):
        yield from figure3(section, records)
    elif section == "peers":
        names = [work.name for work in ALL_WORKLOADS]  # not their variations
        standard = [record for record in records if record["workload"] in names]
        yield section, bars(f"{records[0]['threads']} threads", standard, "workload")
        yield "speed", headline(select(records, workload="W2"))
    elif section == "cuda":
        yield section, bars("Event times", records, "case")
