"""The harness runs, checks its results and writes its files. No time is asserted."""

import json
from contextlib import nullcontext

import numpy as np
import pytest

from benchmarks.__main__ import main
from benchmarks.machine import LesserBlas
from benchmarks.sections import SECTIONS
from benchmarks.timing import QUICK, SMOKE, check_close, side_by_side


def records_of(folder, section):
    document = json.loads((folder / f"{section}.json").read_text())
    assert document["machine"]["versions"]["numpy"] == np.__version__
    assert any(library["kernel"] for library in document["machine"]["blas"])
    assert "| --- |" in (folder / f"{section}.md").read_text()
    return document["records"]


@pytest.mark.parametrize("section", SECTIONS)
def test_cpu_sections(section, tmp_path):
    main(["--smoke", "--only", section, "--out", str(tmp_path)])
    count = len(records_of(tmp_path, section))
    assert count >= {"small-eps": 1, "default-wide": 4}.get(section, 11)
    plots = {"figure3": 3, "peers": 2, "layer-gradients": 1}
    assert len(list(tmp_path.glob("*.png"))) == plots.get(section, 0)


def test_a_section_runs_without_the_peers_of_others(tmp_path, monkeypatch):
    monkeypatch.setattr("benchmarks.__main__._PACKAGES", ("numpy", "a-peer-that-is-missing"))
    main(["--smoke", "--only", "small-eps", "--out", str(tmp_path)])
    assert records_of(tmp_path, "small-eps")


@pytest.mark.slow
def test_sections_in_processes_give_what_they_give_alone(tmp_path):
    names = ["sizes", "small-eps"]
    main(["--smoke", "--only", *names, "--out", str(tmp_path)])
    for name in names:
        alone = [pytest.approx(record) for record in SECTIONS[name](SMOKE)]
        assert records_of(tmp_path, name) == alone


@pytest.mark.slow
def test_counts_and_host_cost(virtual, tmp_path, capsys):
    main(["--smoke", "--device", "virtual", "--out", str(tmp_path)])
    assert "| Instructions | Sector bytes |" in capsys.readouterr().out
    assert [record["name"] for record in records_of(tmp_path, "counts")] == ["Hadamard"]
    assert len(records_of(tmp_path, "part-counts")) == 1
    assert len(records_of(tmp_path, "host-cost")) == 5 * 5 + 2 * 3


@pytest.mark.parametrize("wrong", [1.001, np.nan])
def test_a_wrong_result_is_not_timed(wrong):
    with pytest.raises(AssertionError, match="peer is wrong"):
        check_close("peer", np.full(3, wrong, "f"), np.ones(3))


@pytest.mark.parametrize(
    ("instructions", "chosen", "is_refused"),
    [
        ("avx512", "Haswell", True),
        ("avx512", "SkylakeX", False),
        ("avx2", "Prescott", True),
        ("avx2", "Zen", False),
        ("baseline", "neoversen1", False),
    ],
)
def test_no_peer_is_timed_on_a_lesser_blas(instructions, chosen, is_refused, monkeypatch):
    found = {"user_api": "blas", "internal_api": "openblas", "version": "0", "filepath": "/a/b.so"}
    monkeypatch.setattr(
        "threadpoolctl.threadpool_info", lambda: [{**found, "architecture": chosen}]
    )
    monkeypatch.setattr("fastjl.backends.cpu.usable_kernels", lambda: [instructions])
    calls = []
    refusal = pytest.raises(LesserBlas, match=f"{chosen}.*OPENBLAS_CORETYPE")
    with refusal if is_refused else nullcontext():
        side_by_side({"peer": lambda: calls.append(1)}, QUICK)
    assert bool(calls) != is_refused
