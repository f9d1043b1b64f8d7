import os
import signal

import dask.array as da
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster

import fastjl
from tests.factories import every_operator
from tests.support import assert_close, normal


@pytest.mark.filterwarnings("ignore:each chunk along axis")
@every_operator
def test_chunks_of_rows_and_of_columns(factory):
    A, matrix = factory.make()
    X = normal((7, 300), "f")
    for chunks in [(3, 300), (7, 64), (2, (1, 0, 299))]:
        lazy = A.apply(da.from_array(X, chunks))
        assert isinstance(lazy, da.Array) and lazy.dtype == A.apply(X).dtype
        assert_close(lazy.compute(), X @ matrix.T)
    assert_close((A @ da.from_array(X[0], 17)).compute(), matrix @ X[0])
    assert_close(
        A.rmatmat(A.matmat(da.from_array(X.T, 100))).compute(), matrix.conj().T @ matrix @ X.T
    )


@pytest.mark.parametrize(
    ("A", "times", "cure"),
    [
        (fastjl.sors(8, 4096, basis="dct"), 16, -1),
        (2 * fastjl.sors(8, 4096, basis="dft") + fastjl.sketch(8, 4096), 16, -1),
        (fastjl.sors(8, 4096, rounds=2), 16, -1),
        (fastjl.block_sors(8, 4096, m1=32, basis="dct"), 4, 1024),
    ],
)
def test_chunks_that_each_cost_far_more_than_their_length_warn(A, times, cure):
    X = da.ones((3, 4096), chunks=(1, 256))
    with pytest.warns(RuntimeWarning, match=rf"{times} times the work.*\{{1: {cure}\}}") as caught:
        A.apply(X)
    assert caught[0].filename == __file__
    A.apply(X.rechunk({1: cure}))  # any warning would be an error


@pytest.mark.parametrize(("shape", "axis"), [((9000, 12), 0), ((12, 9000), 1), ((2, 9000, 3), 1)])
def test_short_chunks_are_embedded_in_groups(shape, axis, monkeypatch):
    A, X, ranges = fastjl.sketch(100, 9000, seed=0), normal(shape), []
    columns = fastjl.Operator.columns
    monkeypatch.setattr(
        fastjl.Operator, "columns", lambda A, *ends: ranges.append(ends) or columns(A, *ends)
    )
    lazy = A.apply(
        da.from_array(X, {axis: 64} | {a: 7 for a in range(len(shape)) if a != axis}), axis
    )
    assert_close(lazy.compute(scheduler="sync"), A.apply(X, axis))
    assert sorted(set(ranges)) == [(0, 3200), (3200, 6400), (6400, 9000)]


def test_groups_of_chunks_whose_batch_is_unknown():
    A, X = fastjl.sketch(100, 900, seed=0), normal((12, 900))
    lazy = da.from_array(X, (5, 64))
    assert_close(A.apply(lazy[lazy[:, 0] > 0]).compute(), A.apply(X[X[:, 0] > 0]))


def test_cheap_chunks_do_not_warn(recwarn):
    X = da.ones((3, 4096), chunks=(1, 256))
    for make in (fastjl.sketch, fastjl.sors, fastjl.sparse_sign, fastjl.gaussian):
        (make(8, 4096) / 2).apply(X)
    fastjl.block_sors(8, 4096, m1=16, basis="dct").apply(X)
    assert not recwarn


def test_nothing_runs_before_compute():
    def fail(chunk):
        raise RuntimeError("computed")

    lazy = fastjl.sors(4, 2**36).apply(
        da.zeros(2**36, chunks=2**30).map_blocks(fail, meta=np.empty(0))
    )
    assert lazy.shape == (4,)
    with pytest.raises(TypeError, match="out="):
        fastjl.sors(4, 9).apply(da.zeros(9), out=np.zeros(4))


def die_once(chunk, marker, block_id=None):
    if block_id == (1, 5) and not os.path.exists(marker):
        open(marker, "x").close()
        os.kill(os.getpid(), signal.SIGKILL)
    return chunk


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_worker_killed_mid_job_changes_nothing(tmp_path):
    A, marker = fastjl.block_sors(32, 2**16, seed=0), str(tmp_path / "killed")
    X = da.random.default_rng(0).standard_normal((6, 2**16), chunks=(2, 7000))
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster):
        calm = A.apply(X).compute()
        disturbed = A.apply(X.map_blocks(die_once, marker, meta=X._meta)).compute()
    assert os.path.exists(marker)
    assert np.array_equal(disturbed, calm)
    assert_close(calm, A.apply(X.compute()))


def test_parts_and_a_16_bit_result():
    A, X = fastjl.sketch(20, 300, seed=0), normal((4, 300), "f")
    parts = [da.from_array(X[:, :100].reshape(4, 10, 10), 5), da.from_array(X[:, 100:], 64)]
    assert_close(A.apply_parts(parts).compute(), A.apply(X))
    rounded = A.apply_parts(parts, dtype="e").compute()
    assert np.array_equal(rounded, A.apply_parts(parts).compute().astype("e"))


def test_parts_whose_chunks_have_unknown_sizes():
    A, X = fastjl.sketch(20, 300, seed=0), normal((9, 300), "f")
    parts = [da.from_array(X[:, :100].reshape(9, 10, 10), 4), da.from_array(X[:, 100:], (4, 64))]
    kept = da.from_array(X[:, 0] > 0, 4)
    lazy = A.apply_parts([part[kept] for part in parts])
    assert lazy.dtype == np.float32
    assert_close(lazy.compute(), X[X[:, 0] > 0] @ A.to_dense().T)
    for unlike in (parts[1][~kept], parts[1].rechunk(2), parts[1][:, parts[1][0] > 0]):
        with pytest.raises(ValueError, match="compute_chunk_sizes"):
            A.apply_parts([parts[0][kept], unlike]).compute()
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        A @ parts[1][0][parts[1][0] > 0]
