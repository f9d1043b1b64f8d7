import io
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from glob import glob
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import fastjl
from fastjl import cli, files
from tests import definitions
from tests.support import assert_close, normal, run_python

pytestmark = pytest.mark.usefixtures("small_blocks_in_an_empty_folder")
X = np.round(20 * abs(normal((11, 50))))
A, OPTIONS = fastjl.sors(8, 50, seed=3), ("--dim", "8", "--seed", "3", "--method", "sors")


def embed(given, *options):
    assert cli.main(["embed", given, "out.npy", *(options or OPTIONS)]) == 0
    return np.load("out.npy")


def hollow_file(shape):
    """Zeros that take no room on disk."""
    np.lib.format.open_memmap("in.npy", "w+", np.float32, shape).flush()


def test_info(capsys):
    assert cli.main(["info"]) == 0
    assert json.loads(capsys.readouterr().out)["cpu_kernel"] == fastjl.info()["cpu_kernel"]


@pytest.mark.parametrize("dtype", ["<f4", ">f8", "e", "B", ">i2", "?", ">c8", "g"])
@pytest.mark.parametrize("order", "CF")
def test_any_numeric_file(dtype, order):
    for shape in [(11, 50), (50,), (2, 5, 50), (0, 50)]:
        values = X.ravel()[: np.prod(shape)].reshape(shape).astype(dtype, order=order)
        np.save("in.npy", values)
        assert_close(
            embed("in.npy", *OPTIONS, "--last-axis"), values.astype(complex) @ A.to_dense().T
        )


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr"])
@pytest.mark.parametrize("compressed", [False, True])
def test_sparse_files(layout, compressed):
    values = X * (X > 20)
    scipy.sparse.save_npz("in.npz", scipy.sparse.coo_array(values).asformat(layout), compressed)
    assert_close(embed("in.npz"), A.apply(values))


def test_the_saved_operator_gives_later_data_the_same_map():
    np.save("in.npy", X)
    first = embed("in.npy", "--dim", "9", "--method", "sparse_sign", "--option", "nnz=2")
    assert_close(fastjl.load("out.npy.operator.json").apply(X), first)
    np.save("later.npy", X[3:])
    assert_close(
        embed("later.npy", "--operator", "out.npy.operator.json", "--dtype", "float32"), first[3:]
    )


@pytest.mark.parametrize(
    ("m", "method", "named"),
    [
        (20, "sketch", "sketch(m=20, n=50, seed=3)"),
        (2, "gaussian", "gaussian(m=2, n=50, seed=3)"),
        (45, "rotation", "the first 45 outputs of rotation(n=50, seed=3)"),
        (50, "rotation", "rotation(n=50, seed=3)"),
    ],
)
def test_it_chooses_an_operator_and_says_which(m, method, named, capsys):
    np.save("in.npy", X)
    result = embed("in.npy", "--dim", str(m), "--seed", "3")
    assert f" by {named}, " in capsys.readouterr().out
    for name in (method, "auto"):
        for source in (["--seed", "3"], ["--operator", "out.npy.operator.json"]):
            assert np.array_equal(
                embed("in.npy", "--dim", str(m), "--method", name, *source), result
            )


def test_another_method():
    np.save("in.npy", X)
    result = embed("in.npy", "--dim", "9", "--seed", "3", "--method", "sketch")
    assert_close(result, X @ definitions.sketch(9, 50, 3).T)


def test_cuda_device(cuda):
    np.save("in.npy", X.astype(">f4"))
    with cuda.recording() as record:
        result = embed("in.npy", *OPTIONS, f"--device=cuda:{cuda.other_index}")
    assert_close(result, A.apply(X))
    assert {launch.device for launch in record.launches} == {cuda.other_index}


def saved(save, *arguments, **options):
    buffer = io.BytesIO()
    save(buffer, *arguments, **options)
    return buffer.getvalue()


GOOD, SPARSE = saved(np.save, X), saved(scipy.sparse.save_npz, scipy.sparse.csr_array(X))
BAD_INDEX = {"shape": (2, 50), "data": [1.0], "indices": [99]}
FAILURES = [
    (GOOD[:-8], [], "is truncated"),
    (GOOD[:40], [], "cannot read"),
    (GOOD + GOOD, [], "more after its array"),
    (SPARSE[:-30], [], "truncated or damaged"),
    (SPARSE[:400] + bytes(9) + SPARSE[409:], [], "cannot read"),
    (saved(np.savez, format="csr", indptr=[0, 1, 1], **BAD_INDEX), [], "indices are damaged"),
    (saved(np.savez, format="csc", indptr=[0] + [1] * 50, **BAD_INDEX), [], "must be < 2"),
    (saved(np.savez, X, X), [], "pick one with --key"),
    (GOOD, ["--key", "x"], "leave out --key"),
    (bytes(range(99)), [], "save the array with numpy.save"),
    (b"", [], "it is empty"),
    (GOOD, ["--exclude", "id"], "leave out --exclude"),
    (GOOD, ["--header", "no"], "leave out --header"),
    (saved(np.save, np.array([print])), [], "dtype object"),
    (saved(np.save, np.where(X[9, 4] == X, np.nan, X)[9:]), [], "row 0 of in holds non-finite"),
    (saved(np.save, np.vstack([X, X[0] + np.inf])), [], "row 11 of in holds non-finite"),
    (GOOD, ["--dim", "51"], "at most the row length, 50"),
    (GOOD, ["--device", "tpu"], "must be cpu, cuda"),
    (GOOD, ["--device", "cuda:99"], "cannot use --device"),
    (GOOD, ["--method", "sors", "--option", "laps=2"], "laps"),
    (GOOD, ["--option", "rounds=2"], "add --method sors"),
    (GOOD, ["--operator", "out.npy.operator.json", "--method", "rotation"], "got method=rotation"),
    (GOOD, ["--operator", "missing.json"], "No such file"),
    (GOOD, ["--operator", "out.npy.operator.json", "--seed", "4"], "got seed=4"),
    (saved(np.save, X[:, :20]), ["--operator", "out.npy.operator.json"], "expects 50"),
]


@pytest.mark.parametrize(
    ("content", "options", "cause"), FAILURES, ids=[case[2] for case in FAILURES]
)
def test_a_failure_takes_one_line_and_changes_nothing(content, options, cause, tmp_path, capsys):
    (tmp_path / "in").write_bytes(content)
    (tmp_path / "out.npy").write_bytes(b"earlier")
    A.save("out.npy.operator.json")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert cli.main(["embed", "in", "out.npy", "--dim", "8", *options]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_the_input_is_not_overwritten(capsys):
    np.save("in.npy", X)
    assert cli.main(["embed", "in.npy", "./in.npy", "--dim", "8"]) == 1
    assert "would be lost" in capsys.readouterr().err


def test_no_room_to_write(tmp_path):
    hollow_file((4000, 50))
    code = """
        import resource, sys, fastjl.cli
        resource.setrlimit(resource.RLIMIT_FSIZE, (10000, 10000))
        sys.exit(fastjl.cli.main(["embed", "in.npy", "out.npy", "--dim", "8"]))
    """
    result = run_python(code, check=False, cwd=tmp_path)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "File too large: 'out.npy'" in result.stderr
    assert os.listdir() == ["in.npy"]


@contextmanager
def long_run(number, handler):
    """A process that has begun to write, and that started with that handler for that signal."""
    hollow_file((2**16, 2**20))
    with subprocess.Popen(
        [sys.executable, "-m", "fastjl", "embed", "in.npy", "out.npy", "--dim", "8"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(number, handler),
    ) as process:
        while process.poll() is None and not any(map(os.path.getsize, glob(".*.partial"))):
            time.sleep(0.01)
        try:
            yield process
        finally:
            process.kill()


def test_a_killed_runs_file_is_removed_and_a_live_ones_is_not(capsys):
    np.save("small.npy", X)
    with long_run(signal.SIGHUP, signal.SIG_IGN) as process:  # as under nohup
        process.send_signal(signal.SIGHUP)
        (partial,) = glob(".*.partial")
        embed("small.npy")
        assert process.poll() is None and os.path.exists(partial)
        assert capsys.readouterr().err == ""
    Path(foreign := ".fastjl-0123456789abcdef.partial").write_text("another host's")
    embed("small.npy")
    said = capsys.readouterr().err
    assert glob(".*.partial") == [foreign] and foreign in said
    assert f"removed {os.path.realpath(partial)}" in said


def test_an_empty_file_of_a_killed_run_is_removed():
    np.save("in.npy", X)
    code = """
        import os, fastjl.files
        with fastjl.files.replaced_atomically("out.npy"):
            os._exit(0)
    """
    run_python(code, cwd=".")
    assert [*map(os.path.getsize, glob(".*.partial"))] == [0]
    embed("in.npy")
    assert not glob(".*.partial")


def test_a_writer_whose_new_file_is_taken_for_abandoned_makes_another(monkeypatch):
    lock = files._lock

    def late(file):
        monkeypatch.setattr(files, "_lock", lock)
        for path, _ in files.abandoned_files("out"):
            os.unlink(path)
        return lock(file)

    monkeypatch.setattr(files, "_lock", late)
    with files.replaced_atomically("out") as file:
        file.write(b"whole")
    assert os.listdir() == ["out"] and Path("out").read_bytes() == b"whole"


def test_a_full_temporary_folder_is_named(tmp_path):
    np.savez_compressed("in.npz", np.zeros((50, 4000), order="F"))
    os.mkdir("scratch")
    code = """
        import resource, sys, fastjl.cli
        resource.setrlimit(resource.RLIMIT_FSIZE, (10000, 10000))
        sys.exit(fastjl.cli.main(["embed", "in.npz", "out.npy", "--dim", "8"]))
    """
    said = run_python(code, check=False, cwd=tmp_path, TMPDIR=str(tmp_path / "scratch")).stderr
    assert "TMPDIR" in said and "scratch" in said and "out.npy" not in said


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_interruption_leaves_nothing(number):
    with long_run(number, signal.SIG_DFL) as process:
        process.send_signal(number)
        assert process.communicate(timeout=60)[1].count("\n") == 1
    assert process.returncode > 0
    assert os.listdir() == ["in.npy"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("caught", [OSError, BaseException])
def test_a_signal_cannot_be_swallowed(number, caught, monkeypatch):
    def swallowing(result):
        with suppress(caught):
            signal.raise_signal(number)
        return result

    np.save("in.npy", X)
    monkeypatch.setattr(sys.modules["fastjl.adapters.stored_arrays"], "on_host", swallowing)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # CI may ignore it
    try:
        assert cli.main(["embed", "in.npy", "out.npy", "--dim", "8"]) > 0
    finally:
        signal.signal(signal.SIGINT, previous)
    assert os.listdir() == ["in.npy"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("command", ["embed in.npy out.npy --dim 8", "check"])
def test_a_signal_that_meets_a_destructor_takes_one_line_too(number, command, tmp_path):
    np.save("in.npy", X)
    code = f"""
        import signal, sys, weakref, fastjl.cli

        def on_host(result):
            weakref.finalize(set(), signal.raise_signal, {int(number)})  # the set dies at once
            return result

        signal.signal(signal.SIGINT, signal.default_int_handler)
        fastjl.cli.check.on_host = fastjl.adapters.stored_arrays.on_host = on_host
        sys.exit(fastjl.cli.main({command.split()}))
    """
    result = run_python(code, check=False, cwd=tmp_path)
    assert result.returncode > 0
    assert result.stderr in ("fastjl: interrupted\n", "fastjl: stopped by SIGTERM\n")
    assert os.listdir() == ["in.npy"]


def test_a_swallowed_signal_stops_a_command_that_never_looks_for_it(monkeypatch, capsys):
    def swallowing():
        with suppress(BaseException):
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(cli, "info", swallowing)
    assert cli.main(["info"]) == 1
    assert capsys.readouterr().err == "fastjl: stopped by SIGTERM\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "options"), [((2**14, 2**16), []), ((2**30,), []), ((2**6, 2**24), ["--transpose"])]
)
def test_four_gigabytes_in_two_of_address_space(shape, options, tmp_path):
    hollow_file(shape)
    code = f"""
        import resource, sys, fastjl.cli
        resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)
        resource.setrlimit(resource.RLIMIT_DATA, (500 * 10**6,) * 2)
        sys.exit(fastjl.cli.main(["embed", "in.npy", "out.npy", "--dim", "16", *{options}]))
    """
    run_python(code, cwd=tmp_path, OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="1")
    assert np.load("out.npy", "r").shape == (*(shape[::-1] if options else shape)[:-1], 16)


def test_progress_shows_on_a_terminal(capsys, monkeypatch):
    np.save("in.npy", X)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    embed("in.npy")
    assert "0/11 [00:00<?, ? rows/s]" in capsys.readouterr().err
