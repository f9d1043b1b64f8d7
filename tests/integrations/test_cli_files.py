"""Which files `fastjl embed` reads, and which it keeps."""

import os
import struct
import sys
from pathlib import Path

import h5py
import ml_dtypes
import numpy as np
import pytest
import safetensors.numpy

import fastjl
from fastjl import cli
from fastjl.stored import blocks
from tests import definitions
from tests.support import assert_close, normal, peak_growth

STACK = np.round(20 * abs(normal((7, 5, 10))))


@pytest.fixture(autouse=True)
def _small_pieces_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 250)


def run(*arguments, given="in", target="out.npy"):
    return cli.main(["embed", given, target, "--dim", "8", "--method", "sors", *arguments])


def save_hdf5(arrays, **options):
    with h5py.File("in", "w", **options) as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, compression="gzip" if values.size > 1 else None)


def through(save, order="C"):
    def write(arrays):
        with open("in", "wb") as file:
            save(file, **{name: np.array(values, order=order) for name, values in arrays.items()})

    return write


WRITERS = {
    "npz": through(np.savez),
    "compressed npz": through(np.savez_compressed),
    "npz in Fortran order": through(np.savez_compressed, "F"),
    "hdf5": save_hdf5,
    "hdf5 behind a user's block": lambda arrays: save_hdf5(arrays, userblock_size=1024),
    "safetensors": lambda arrays: safetensors.numpy.save_file(arrays, "in"),
}
every_format = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)


@every_format
@pytest.mark.parametrize("dtype", ["f", "d", "e", "B"])
def test_any_shape_whole_or_by_rows(write, dtype):
    for values in (STACK, STACK.reshape(7, 50), STACK.ravel(), STACK[:0]):
        write({"x": values.astype(dtype), "count": np.array(7)})
        flat = values.reshape(len(values), 50) if values.ndim == 3 else values
        for options, points in [(("--last-axis",), values), (("--flatten",), flat)]:
            assert run("--seed", "3", *options) == 0
            matrix = fastjl.sors(8, points.shape[-1], seed=3).to_dense()
            assert_close(np.load("out.npy"), points @ matrix.T)


@pytest.mark.parametrize("order", "CF")
def test_a_stack_is_refused_until_the_user_says_what_a_point_is(order, capsys):
    np.save("in.npy", np.array(STACK, order=order))
    assert run(given="in.npy") == 1
    assert (
        "(7, 5, 10). Add --flatten" in (said := capsys.readouterr().err) and "--last-axis" in said
    )
    assert run("--flatten", "--seed", "3", given="in.npy") == 0
    assert_close(np.load("out.npy"), fastjl.sors(8, 50, seed=3).apply(STACK.reshape(7, 50)))
    assert capsys.readouterr().err == ""


@every_format
def test_transpose(write):
    write({"x": STACK.reshape(7, 50).T.copy()})
    assert run("--transpose", "--seed", "3") == 0
    assert_close(np.load("out.npy"), STACK.reshape(7, 50) @ definitions.sors(8, 50, 3).T)


def test_bfloat16():
    values = STACK[0].astype(ml_dtypes.bfloat16)
    WRITERS["safetensors"]({"x": values})
    assert run("--seed", "3") == 0
    assert_close(np.load("out.npy"), fastjl.sors(8, 10, seed=3).apply(values))


@every_format
def test_key(write, capsys):
    write({"train/x": STACK[0], "labels": np.arange(9.0)})
    for options, message in [((), "several arrays"), (("--key", "y"), "no array 'y'")]:
        assert run(*options) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert message in line and "train/x (5, 10)" in line
    assert run("--key", "train/x", "--seed", "3") == 0
    assert_close(np.load("out.npy"), fastjl.sors(8, 10, seed=3).apply(STACK[0]))


@every_format
def test_a_truncated_file(write, capsys):
    write({"x": STACK[0]})
    os.truncate("in", os.path.getsize("in") - 30)
    assert run() == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "cannot read in" in line and os.listdir() == ["in"]


def test_what_it_cannot_read_is_named(capsys, monkeypatch):
    header = b'{"x":{"dtype":"F8_E4M3","shape":[1,8],"data_offsets":[0,8]}}'
    for content, message in [
        (b"PKID,price\n1,2\n", "has shape (rows, 2)"),
        (struct.pack("<Q", len(header)) + header + bytes(8), "F8_E4M3"),
    ]:
        Path("in").write_bytes(content)
        assert run() == 1
        assert message in (said := capsys.readouterr().err) and "pickle" not in said
    save_hdf5({"x": STACK[0]})
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert run() == 1
    assert "install the hdf5 extra" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["compressed npz", "hdf5"])
def test_it_streams(name):
    WRITERS[name]({"x": np.zeros((400, 2**16), "f")})
    setup = "import h5py; from fastjl import cli; fastjl.stored.blocks.BLOCK_BYTES = 2**22"
    arguments = ["embed", os.path.abspath("in"), os.path.abspath("out.npy"), "--dim", "8"]
    work = f"assert cli.main({arguments}) == 0"
    assert peak_growth(setup, work) < 40 * 2**20


@pytest.mark.parametrize("chunks", [(7, 1, 2), (2, 5, 3), (3, 2, 10), None])
@pytest.mark.parametrize("options", [("--last-axis",), ("--flatten",)])
def test_each_chunk_is_read_once_and_long_rows_in_pieces(chunks, options, monkeypatch):
    with h5py.File("in", "w") as file:
        file.create_dataset("x", data=STACK, chunks=chunks)
    read, blocks_read = h5py.Dataset.__getitem__, []

    def watched(dataset, index):
        blocks_read.append(index)
        return read(dataset, index)

    monkeypatch.setattr(h5py.Dataset, "__getitem__", watched)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 80)
    assert run("--seed", "3", *options) == 0
    points = STACK.reshape(7, 50) if "--flatten" in options else STACK
    assert_close(np.load("out.npy"), points @ definitions.sors(8, points.shape[-1], 3).T)
    assert sum(STACK[index].size for index in blocks_read) == STACK.size
    for index in blocks_read:
        assert not any(part.start % step for part, step in zip(index, chunks or (), strict=False))
        assert chunks or STACK[index].nbytes <= 80


def test_an_out_named_like_another_format(capsys):
    np.save("in.npy", STACK[0])
    assert run(given="in.npy", target="out.CSV") == 0
    assert "out.CSV holds the .npy format" in capsys.readouterr().err


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def test_a_second_shard_is_kept(capsys):
    for name in ("shard1.npy", "shard2.npy"):
        np.save(name, STACK[0])
    Path("shard2.npy.backup-1").write_text("taken")
    before = contents()
    assert run(given="shard1.npy", target="shard2.npy") == 0
    assert "kept the earlier shard2.npy as shard2.npy.backup-2" in capsys.readouterr().err
    assert contents()["shard2.npy.backup-2"] == before["shard2.npy"]
    assert contents()["shard2.npy.backup-1"] == b"taken"
    assert np.load("shard2.npy").shape == (5, 8)


def test_a_rerun_keeps_only_what_it_must(capsys, monkeypatch):
    def backups_after(*options):
        before = contents()
        assert run(*options, given="in.npy") == 0
        new = {name: content for name, content in contents().items() if name not in before}
        new = {name: content for name, content in new.items() if "backup" in name}
        said = capsys.readouterr().err
        assert all(before[name.rsplit(".", 1)[0]] == new[name] and name in said for name in new)
        return list(new)

    np.save("in.npy", STACK[0])
    Path("out.npy").touch()
    assert backups_after("--seed", "1") == backups_after("--seed", "1") == []
    assert backups_after() == ["out.npy.operator.json.backup-1"]
    assert backups_after("--operator", "out.npy.operator.json") == []
    np.save("out.npy", np.ones((5, 8)))  # the user's own, of the same shape
    os.utime("out.npy", ns=(0, os.stat("out.npy.operator.json").st_mtime_ns + 10**7))
    monkeypatch.setattr(os, "link", lambda *_: open("no links here"))  # noqa: SIM115
    assert backups_after("--operator", "out.npy.operator.json") == ["out.npy.backup-1"]


def test_a_late_failure_leaves_no_backup():
    np.save("in.npy", STACK[0])
    Path("out.npy").write_text("mine")
    os.mkdir("out.npy.operator.json")
    assert run(given="in.npy") == 1
    assert sorted(os.listdir()) == ["in.npy", "out.npy", "out.npy.operator.json"]
    assert Path("out.npy").read_text() == "mine"
