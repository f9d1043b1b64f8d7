"""Writes a section's records as Markdown."""

from collections.abc import Callable, Iterator
from functools import partial
from statistics import fmean

from benchmarks.timing import Record, select


def grid(headings: list[str], rows: list[list[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def pivot(
    records: list[Record],
    row: Callable[[Record], str],
    column: Callable[[Record], str],
    cell: Callable[[Record], str],
) -> str:
    cells = {(row(record), column(record)): cell(record) for record in records}
    rows, columns = (list(dict.fromkeys(keys)) for keys in zip(*cells, strict=True))
    lines = [[name, *(cells.get((name, heading), "") for heading in columns)] for name in rows]
    return grid(["", *columns], lines)


def short(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:#.3g}"


def _milliseconds(record: Record) -> str:
    return short(1e3 * record["seconds"]["median"])


def _name(record: Record) -> str:
    return str(record["name"])


def _length(record: Record) -> str:
    return f"2^{record['n'].bit_length() - 1}"


def figure3_speed_ups(records: list[Record]) -> str:
    def speed_up(record: Record) -> str:
        (plain,) = select(records, basis=record["basis"], n=record["n"], name="library SORS")
        return f"{plain['seconds']['median'] / record['seconds']['median']:.1f}"

    timed = [r for r in records if "seconds" in r and r["name"] != "library SORS"]
    timed.sort(key=lambda r: (r["basis"], r["m"]))
    return pivot(timed, "{basis}, m = {m}, {name}".format_map, _length, speed_up)


def _figure3(records: list[Record]) -> Iterator[tuple[str, str]]:
    def both_errors(record: Record) -> str:
        (other,) = select(
            records, name="E = BC", **{k: record[k] for k in ("basis", "m", "n", "vectors")}
        )
        return f"{100 * record['error']:.1f} / {100 * other['error']:.1f}"

    yield "Speed over plain SORS", figure3_speed_ups(records)
    errors = sorted(select(records, name="SORS"), key=lambda r: (r["basis"], r["vectors"], r["m"]))
    yield (
        "Error in %, SORS / E = BC",
        pivot(errors, lambda r: "{basis}, m = {m}, {vectors}".format(**r), _length, both_errors),
    )
    yield "Sets", pivot(errors, lambda r: "sets", _length, lambda r: str(r["sets"]))


def _peers(records: list[Record]) -> Iterator[tuple[str, str]]:
    def workload(record: Record) -> str:
        return str(record["workload"])

    def details(record: Record) -> str:
        peak = "?" if record["peak_bytes"] is None else f"{record['peak_bytes'] / 2**20:.0f}"
        return f"{record['distortion']:.2f}, {1e3 * record['build_seconds']:.0f}, {peak}"

    yield "Milliseconds", pivot(records, _name, workload, _milliseconds)
    embeddings = [record for record in records if "distortion" in record]
    yield "Distortion, build ms, peak MB", pivot(embeddings, _name, workload, details)


def _pooled(
    records: list[Record],
    row: Callable[[Record], str],
    column: Callable[[Record], str],
    cell: Callable[[list[Record]], str],
) -> str:
    """As `pivot`, where several records share a cell."""
    groups: dict[tuple[str, str], list[Record]] = {}
    for record in records:
        groups.setdefault((row(record), column(record)), []).append(record)
    return pivot(records, row, column, lambda r: cell(groups[row(r), column(r)]))


def _case(record: Record) -> str:
    return str(record["case"])


def _size(record: Record) -> str:
    return f"m = {record['m']}"


def _most_failures(group: list[Record]) -> str:
    return str(max(record["failures"] for record in group))


def _distortions(records: list[Record]) -> Iterator[tuple[str, str]]:
    table = pivot(records, _name, _case, lambda r: f"{r['median_worst']:.3f}")
    yield "Median worst distortion", table


def _failure_rates(records: list[Record]) -> Iterator[tuple[str, str]]:
    yield f"Failures in {records[0]['seeds']} seeds", _pooled(records, _name, _case, _most_failures)
    yield from _distortions(records)


def _hard_cases(records: list[Record]) -> Iterator[tuple[str, str]]:
    def percent(group: list[Record]) -> str:
        return f"{100 * max(record['failures'] / record['seeds'] for record in group):.3g}"

    for eps in dict.fromkeys(record["eps"] for record in records):
        title = f"Percent of seeds that fail on each case's worst set, eps = {eps}"
        yield title, _pooled(select(records, eps=eps), _name, _case, percent)


def _defaults(records: list[Record]) -> Iterator[tuple[str, str]]:
    def percent(group: list[Record]) -> str:
        return f"{100 * fmean(record['failures'] / record['seeds'] for record in group):.1f}"

    table = _pooled(records, "eps = {eps}, {name}".format_map, _case, percent)
    yield "Percent of seeds that fail, over each case's sets", table


def _failures_by(row: str, records: list[Record]) -> Iterator[tuple[str, str]]:
    def mean_and_most(group: list[Record]) -> str:
        return f"{fmean(record['failures'] for record in group):.1f} ({_most_failures(group)})"

    title = f"Failures in {records[0]['seeds']} seeds: the mean over the sets, and the worst set"
    yield title, _pooled(records, row.format_map, _name, mean_and_most)


def _perplexities(records: list[Record]) -> Iterator[tuple[str, str]]:
    table = pivot(records, _name, "seed {seed}".format_map, "{perplexity:.1f}".format_map)
    yield "Perplexity with four-bit activations", table


def _quantisation(records: list[Record]) -> Iterator[tuple[str, str]]:
    table = pivot(records, _case, "n = {n}".format_map, "{ratio:.3f} ({unrotated:.1f})".format_map)
    yield "4-bit error over that after a uniformly random rotation (and with none)", table


def _subspaces(records: list[Record]) -> Iterator[tuple[str, str]]:
    def summary(group: list[Record]) -> str:
        values = [value for record in group for value in record["least_singular_values"]]
        return f"{min(values):.3f} ({sum(value < 0.2 for value in values)} of {len(values)})"

    title = "The least singular value, and the trials under 0.2"
    yield title, _pooled(records, _size, _name, summary)
    if large := [record for record in records if record["m"] >= 127]:
        yield f"{title}, from m = 127", _pooled(large, _case, _name, summary)


def _own_rows(records: list[Record]) -> Iterator[tuple[str, str]]:
    shape, share = "({m}, {n})".format_map, "{dependent} of {seeds}".format_map
    yield "Seeds with dependent rows", pivot(records, shape, _name, share)


def _ratios(records: list[Record]) -> Iterator[tuple[str, str]]:
    """One table for all the cases that have the same contenders."""
    groups: dict[tuple[str, ...], list[Record]] = {}
    for case in dict.fromkeys(record["case"] for record in records):
        chosen = select(records, case=case)
        groups.setdefault(tuple(map(_name, chosen)), []).extend(chosen)
    for names, group in groups.items():
        table = pivot(
            group,
            lambda r: str(r["case"]),
            _name,
            lambda r: f"{_milliseconds(r)} ms" if r["ratio"] == 1 else f"{r['ratio']:.2f}",
        )
        yield f"Time over that of {names[0]}", table
    if embeddings := [record for record in records if "distortion" in record]:
        yield "Worst distortion", pivot(embeddings, _case, _name, "{distortion:.2f}".format_map)


def _layer_gradients(records: list[Record]) -> Iterator[tuple[str, str]]:
    def error(record: Record) -> str:
        return f"{record['error'] / record['gaussian_error']:.2f}"

    yield (
        "Error over a Gaussian matrix's",
        pivot(records, _name, "{case}, m = {m}".format_map, error),
    )
    times = pivot(select(records, case="raw"), _name, _size, "{ratio:.3f}".format_map)
    yield "Time over that of forming and sketching", times


def _gradient_sketch(records: list[Record]) -> Iterator[tuple[str, str]]:
    yield from _ratios(records)
    if measured := [record for record in records if record["peak_bytes"] is not None]:
        yield "Peak MB", pivot(measured, _case, _name, lambda r: f"{r['peak_bytes'] / 2**20:.0f}")


def _outer_cases(records: list[Record]) -> Iterator[tuple[str, str]]:
    width, errors = (
        "{width} of the default width".format_map,
        "{norms:.2f} / {pairs:.2f}".format_map,
    )
    for m in dict.fromkeys(record["m"] for record in records):
        title = f"Errors of squared norms / inner products over a Gaussian matrix's, m = {m}"
        yield title, pivot(select(records, m=m), _case, width, errors)


def _counts(records: list[Record]) -> Iterator[tuple[str, str]]:
    formats = {
        "instructions": ("Instructions", "{:.1f}"),
        "over_joined": ("Instructions, over the joined array's", "{:.2f}"),
        "sector_bytes": ("Sector bytes", "{:.2f}"),
        "wavefronts": ("Wavefronts", "{:.2f}"),
        "launches": ("Launches", "{}"),
    }
    cells = [
        {"name": record["name"], "heading": heading, "text": text.format(record[key])}
        for record in records
        for key, (heading, text) in formats.items()
        if key in record
    ]
    table = pivot(cells, _name, lambda r: r["heading"], lambda r: r["text"])
    yield "Counts on the virtual GPU, not times", table


def markdown(section: str, records: list[Record]) -> str:
    writers: dict[str, Callable[[list[Record]], Iterator[tuple[str, str]]]] = {
        "figure3": _figure3,
        "counts": _counts,
        "part-counts": _counts,
        "peers": _peers,
        "growth": _peers,
        "failure-rates": _failure_rates,
        "small-eps": _failure_rates,
        "sizes": partial(_failures_by, "m = {m}"),
        "rotation-failures": partial(_failures_by, "n = {n}, m = {m}"),
        "quantisation": _quantisation,
        "perplexity": _perplexities,
        "hard-cases": _hard_cases,
        "default": _defaults,
        "default-wide": _defaults,
        "real-data": _distortions,
        "subspaces": _subspaces,
        "own-rows": _own_rows,
        "layer-gradients": _layer_gradients,
        "gradient-sketch": _gradient_sketch,
        "outer-cases": _outer_cases,
    }
    return "".join(
        f"### {title}\n\n{table}\n\n" for title, table in writers.get(section, _ratios)(records)
    )
