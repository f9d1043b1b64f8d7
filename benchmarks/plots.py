"""Draws a section's records."""

from collections.abc import Iterator
from typing import Any

from matplotlib.figure import Figure

from benchmarks.timing import Record, select

_TIME_STYLES = {
    "library SORS": ("plain SORS, library transform", "tab:red", "-"),
    "library E = BC": ("E = BC, library transform", "tab:blue", ":"),
    "fastjl E = BC": ("fastjl block_sors", "tab:blue", "-"),
    "fastjl SORS": ("fastjl sors (pruned)", "tab:green", "--"),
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
    figure = Figure(figsize=(3 * len(panels) + 2, 4.5), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for ax, panel in zip(axes, panels, strict=True):
        found = {
            r["name"]: 1e3 * r["seconds"]["median"] for r in select(records, **{panel_key: panel})
        }
        colours = ["tab:blue" if "sors" in name else "tab:grey" for name in found]
        drawn = ax.barh(
            list(map(names.index, found)), list(found.values()), color=colours, log=True
        )
        ax.bar_label(
            drawn,
            [f"{v:.0f}" if v >= 10 else f"{v:.2g}" for v in found.values()],
            fontsize=8,
            padding=2,
        )
        ax.set(title=panel, xlabel="ms", xlim=(min(found.values()) / 2, max(found.values()) * 4))
    axes[0].set_yticks(range(len(names)), names)
    axes[0].invert_yaxis()
    figure.suptitle(title)
    return figure


def draw(section: str, records: list[Record]) -> Iterator[tuple[str, Figure]]:
    if section.endswith("figure3"):
        yield from figure3(section, records)
    elif section == "peers":
        dtype, threads = records[0]["dtype"], max(record["threads"] for record in records)
        shown = select(records, dtype=dtype, threads=threads)
        yield section, bars(f"{dtype}, {threads} threads", shown, "workload")
    elif section == "cuda":
        yield section, bars("Event times", records, "case")
