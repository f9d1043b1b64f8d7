"""Writes the results as Markdown."""

from collections import Counter
from collections.abc import Callable, Iterator

from benchmarks import tables
from benchmarks.gpu.results import LEAST_SPEED_UP, MOST_OVER_COPY, OURS, STATES, Results, Speed
from benchmarks.tables import grid, short
from fastjl.backends.cuda.common.kernels import kernel_files

_MOST_PROBLEMS, _QUOTED_LINES = 40, 15  # results.jsonl has them all, and whole


def markdown(results: Results) -> str:
    sections: dict[str, Callable[[Results], Iterator[str]]] = {
        "Problems": _problems,
        "Photographs": _photographs,
        "fastjl check": lambda results: _outputs(results, "main"),
        "Speed": _speed,
        "Figure 3": _figure3,
        "GradientSketch": _gradients,
        "Least squares": _least_squares,
        "Tests": _tests,
        "Sanitizer": _sanitizer,
        "Profile": lambda results: _outputs(results, "profile"),
    }
    blocks = [summary(results)]
    for title, write in sections.items():
        if written := list(write(results)):
            blocks += [f"## {title}", *written]
    return "\n\n".join(blocks) + "\n"


def summary(results: Results) -> str:
    counts, speeds = results.counts(), results.speeds()
    verdict = f"**{results.verdict}.** Cases: {_listed(counts)}."
    if results.is_virtual:
        verdict += " This was a rehearsal on the virtual GPU, whose times mean nothing."
    elif speeds:
        verdict += f" {sum(s.miss <= 1 for s in speeds)} of {len(speeds)} jobs meet the speed goal."
    facts = ["- Card: none found"]
    for _, machine in results.records("machine"):
        card = "{card}, sm_{architecture}, {multiprocessors} multiprocessors".format(**machine)
        memory, cache = machine["memory_bytes"] / 2**30, machine["cache_bytes"] / 2**20
        facts = [
            f"- Card: {card}, {memory:.0f} GiB, {cache:.0f} MiB of L2",
            f"- CPU: {machine['cpu']}",
            "- Versions: " + ", ".join(f"{k} {v}" for k, v in machine["versions"].items()),
        ]
    facts += [f"- Commit: {results.commit}", f"- Date: {results.date}"]
    rows = [
        [stage, _listed(results.counts(stage)), f"{results.seconds.get(stage, 0):.0f}"]
        for stage in results.stages
    ]
    stages = grid(["Stage", "Cases", "Seconds"], rows)
    return "\n\n".join(["# GPU report", verdict, "\n".join(facts), stages])


def _listed(counts: Counter[str]) -> str:
    return ", ".join(f"{counts[state]} {state}" for state in STATES if counts[state])


def _quoted(text: str) -> str:
    return "\n".join(f"    {line}" for line in text.strip().splitlines())


def _shortened(text: str) -> str:
    """A tool names the cause at the start of its output, and Python at the end."""
    lines = [line[:300] for line in text.strip().splitlines()]
    if len(lines) > 2 * _QUOTED_LINES:
        lines[_QUOTED_LINES:-_QUOTED_LINES] = ["..."]
    return "\n".join(lines)


def _problems(results: Results) -> Iterator[str]:
    cases = [
        (f"{stage}: {case}", outcome)
        for stage, outcomes in results.stages.items()
        for case, outcome in outcomes.items()
    ]
    failures = [(name, outcome.detail) for name, outcome in cases if outcome.state == "failed"]
    tests = (record for _, record in results.records("tests"))
    failures += [(test["test"], test["detail"]) for test in tests if test["outcome"] == "failed"]
    for name, detail in failures[:_MOST_PROBLEMS]:
        yield f"Failed, `{name}`:\n\n{_quoted(_shortened(detail))}"
    if len(failures) > _MOST_PROBLEMS:
        yield f"results.jsonl has {len(failures) - _MOST_PROBLEMS} more failures."
    others: dict[str, list[str]] = {}
    for name, outcome in cases:
        if outcome.state in ("skipped", "unfinished"):
            why = f"Skipped, {outcome.detail}" if outcome.state == "skipped" else "Unfinished"
            others.setdefault(why, []).append(name)
    for case, record in results.records("speed"):
        for contender, problem in record["left_out"].items():
            others.setdefault(f"Timed without {contender} ({problem})", []).append(case)
    for why, names in others.items():
        rest = f", and {len(names) - 3} more" if len(names) > 3 else ""
        yield f"{why}: {', '.join(f'`{name}`' for name in names[:3])}{rest}."


def _photographs(results: Results) -> Iterator[str]:
    if found := [(case, r) for case, r in results.records("main") if "distortion" in r]:
        yield "Crops of real photographs, {shape}. The CPU's kernel is {cpu_kernel}.".format(
            **found[0][1]
        )
        headings = ["", "Error against the CPU", "Worst distortion", "On the CPU", "ms", "CPU ms"]
        rows = [
            [
                case,
                f"{r['error']:.1e}",
                *(f"{r[key]:.4f}" for key in ("distortion", "cpu_distortion")),
                *(short(1e3 * r[key]) for key in ("seconds", "cpu_seconds")),
            ]
            for case, r in found
        ]
        yield grid(headings, rows)


def _outputs(results: Results, stage: str) -> Iterator[str]:
    return (_quoted(record["output"]) for _, record in results.records(stage) if "output" in record)


def _speed(results: Results) -> Iterator[str]:
    if not (speeds := results.speeds()):
        return
    yield (
        f"The goal is at most {MOST_OVER_COPY} times the time of a device copy that moves as many "
        f"bytes as the input and the result hold, and {LEAST_SPEED_UP} times the speed of the best "
        "peer. The slower of CuPy and torch counts. The miss is how many times as fast it must get."
    )
    speeds.sort(key=lambda speed: -speed.miss)
    headings = ["Job", "Miss", "µs", "GB/s", "Copy's GB/s", *(f"{who} over copy" for who in OURS)]
    for title, misses in [("Jobs that miss it, worst first", True), ("Jobs that meet it", False)]:
        if rows := [_speed_row(speed) for speed in speeds if (speed.miss > 1) == misses]:
            yield f"### {title}"
            yield grid([*headings, "Best peer", "Speed over it"], rows)


def _speed_row(speed: Speed) -> list[str]:
    peer = speed.best_peer
    return [
        speed.name,
        f"{speed.miss:.2f}",
        short(1e6 * speed.slowest),
        *(short(speed.moved_bytes / seconds / 1e9) for seconds in (speed.slowest, speed.copy)),
        *(f"{speed.ours[who] / speed.copy:.2f}" if who in speed.ours else "" for who in OURS),
        *((peer, f"{speed.peers[peer] / speed.slowest:.2f}") if peer else ("none", "")),
    ]


def _figure3(results: Results) -> Iterator[str]:
    # A case that is still running may not have recorded plain SORS yet.
    outcomes = (o for o in results.stages.get("figure3", {}).values() if o.state == "passed")
    if records := [record for outcome in outcomes for record in outcome.records]:
        if results.counts("plot")["passed"]:
            yield "![The times of E = BC and of SORS against N](figure3.png)"
        yield "Speed over plain SORS with the library's transform:"
        yield tables.figure3_speed_ups(records)


def _gradients(results: Results) -> Iterator[str]:
    rows, names = [], []
    for case, record in results.records("gradients"):
        (_, plain), *others = ((name, t["median"]) for name, t in record["seconds"].items())
        names, ratios = [name for name, _ in others], [f"{t / plain:.2f}" for _, t in others]
        rows.append([case, short(1e3 * plain), *ratios, ", ".join(record["replayed"])])
    if rows:
        yield "Times over that of the plain passes. Only `places.weight` should be replayed."
        yield grid(["Type", "Plain passes, ms", *names, "Replayed"], rows)


def _least_squares(results: Results) -> Iterator[str]:
    rows, names = [], []
    for case, record in results.records("lstsq"):
        (_, ours), *peers = ((name, t["median"]) for name, t in record["seconds"].items())
        names, ratios = [name for name, _ in peers], [f"{t / ours:.2f}" for _, t in peers]
        rows.append([case, record["method"], str(record["iterations"]), short(1e3 * ours), *ratios])
    if rows:
        yield "The peers' times are over that of `fastjl.lstsq`."
        yield grid(["Problem", "Method", "Iterations", "fastjl, ms", *names], rows)


def _tests(results: Results) -> Iterator[str]:
    if tests := [record for _, record in results.records("tests")]:
        yield _listed(Counter(test["outcome"] for test in tests)) + "."
        reasons = Counter(test["detail"] for test in tests if test["outcome"] == "skipped")
        if reasons:
            yield grid(["Why skipped", "Tests or files"], [[k, str(v)] for k, v in reasons.items()])


def _sanitizer(results: Results) -> Iterator[str]:
    clean: dict[str, set[str]] = {}
    for _, record in results.records("sanitizer"):
        clean.setdefault(record["tool"], set()).update(record["kernels"])
    if clean and results.is_virtual:
        yield "No tool ran. The virtual GPU made its own checks of the same programs."
    for tool, kernels in clean.items():
        rest = ", ".join(sorted(set(kernel_files()) - kernels))
        yield f"{tool}: {len(kernels)} of {len(kernel_files())} kernels ran in clean cases." + (
            f" The others are {rest}." if rest else ""
        )
