"""Calls go to their input's device and its current stream, and streams share nothing unsafely."""

import pickle

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import fastjl
from fastjl.backends.common import tables
from tests.factories import BASES, every_operator
from tests.support import assert_close, normal, run_python


def on_two_streams(cupy, call):
    """Reads the second stream's result first, so that a virtual GPU leaves the first one behind."""
    cupy.cuda.Device().synchronize()
    streams, results = [cupy.cuda.Stream(non_blocking=True) for _ in range(2)], []
    for stream in streams:
        with stream:
            results.append(call())
    return [results[index].get(streams[index]) for index in (1, 0)]


@every_operator
def test_two_streams_share_an_operator(factory, cuda):
    A, matrix = factory.make()
    for operator, entries in [(A, matrix), (A.H, matrix.conj().T)] * 2:  # fresh, then used
        X = normal((5, operator.shape[1]), "f")
        x = cuda.put(X)
        second, first = on_two_streams(cuda.xp, lambda: operator.apply(x))  # noqa: B023
        assert_close(second, X @ entries.T)
        assert np.array_equal(first, second)


@pytest.mark.parametrize("basis", ["dct", "dft"])
def test_streams_share_no_fft_plan_with_us_or_the_caller(basis, cuda):
    A, X = fastjl.sors(4200, 5120, basis=basis, seed=0), normal((2, 5120), "f")
    x = cuda.put(X)
    A.apply(x)
    for result in on_two_streams(cuda.xp, lambda: A.apply(x)):
        assert_close(result, A.apply(X))
    calls = iter([lambda: cuda.xp.fft.rfft(x), lambda: A.apply(x)])
    ours, theirs = on_two_streams(cuda.xp, lambda: next(calls)())
    assert_close(ours, A.apply(X))
    assert_close(theirs, np.fft.rfft(X))


@pytest.mark.parametrize("basis", BASES)
def test_two_streams_share_the_tables_of_long_vectors(basis, cuda):
    A, X = fastjl.sors(64, 2**14, basis=basis, seed=0), normal((2, 2**14), "f")
    x = cuda.put(X)
    for result in on_two_streams(cuda.xp, lambda: A.apply(x)):
        assert_close(result, A.apply(X))


def stalls(record):
    return [name for name in record.calls if name == "host copy" or "Synchronize" in name]


@every_operator
def test_later_calls_neither_copy_nor_wait(factory, cuda):
    A, _ = factory.make()
    x = cuda.put(normal((3, 300), "f"))
    with cuda.recording() as first:
        A.rmatmat(A.apply(x).T)
    with cuda.recording() as later:
        A.rmatmat(A.apply(x[:2]).T)
        fastjl.fwht(x[:, :256])
    assert stalls(first)
    assert not stalls(later)


def test_generated_tiles_stay_on_the_device(cuda, monkeypatch):
    monkeypatch.setattr(tables, "TILE_ENTRIES", 700)
    monkeypatch.setattr(tables, "STORED_ENTRIES", 0)
    x = cuda.put(normal(300))
    with cuda.recording() as record:
        fastjl.gaussian(13, 300) @ x
    assert not stalls(record)


@every_operator
def test_a_device_that_is_not_current(factory, cuda):
    cupy = cuda.xp
    cuda.need_two_gpus()
    A, matrix = factory.make()
    X = normal((2, 300))
    for index in (0, 1):
        with cupy.cuda.Device(index):
            x = cupy.asarray(X)
        with cupy.cuda.Device(1 - index):
            result = A.apply(x)
            assert cupy.cuda.Device().id == 1 - index
        assert result.device.id == index
        assert_close(result.get(), X @ matrix.T)


@every_operator
def test_work_goes_to_the_current_stream_of_the_inputs_device(factory, cuda):
    A, cupy, index = factory.make()[0], cuda.xp, cuda.other_index
    with cupy.cuda.Device(index), cupy.cuda.Stream() as stream:
        x = cupy.asarray(normal((2, 300)))
        with cupy.cuda.Device(0), cuda.recording() as record:
            A.apply(x)
    assert {(launch.device, launch.stream) for launch in record.launches} == {(index, stream.ptr)}


def test_out_on_another_gpu_is_refused(cuda):
    cuda.need_two_gpus()
    with cuda.xp.cuda.Device(1):
        elsewhere = cuda.xp.empty(4)
    with pytest.raises(ValueError, match="out is on device 1"):
        fastjl.sors(4, 10).apply(cuda.put(np.ones(10)), out=elsewhere)


def test_mixed_places_are_refused(cuda):
    cupy, A, x = cuda.xp, fastjl.sors(4, 10), cuda.put(np.ones(10))
    with pytest.raises(TypeError, match="out must be a cupy array"):
        A.apply(x, out=np.empty(4))
    with pytest.raises(TypeError, match="out must be a numpy array"):
        A.apply(np.ones(10), out=cupy.empty(4))
    with pytest.raises(TypeError, match="holds a SciPy operator"):
        fastjl.with_random_signs(aslinearoperator(np.eye(10))) @ x


def test_a_pickle_made_after_gpu_use_needs_no_cupy(cuda, tmp_path):
    A = fastjl.block_sors(4, 100, seed=0)
    expected = (A @ cuda.put(np.ones(100))).get()
    (tmp_path / "pickle").write_bytes(pickle.dumps(A))
    code = """
        import pickle, sys
        sys.modules["cupy"] = None
        print(*pickle.load(open(sys.argv[1], "rb")) @ ([1] * 100))
    """
    assert_close(np.array(run_python(code, tmp_path / "pickle").stdout.split(), float), expected)


def test_the_callers_fft_plan_stays_current(cuda):
    from cupyx.scipy.fftpack import get_fft_plan

    A, X = fastjl.partial_circulant(4, 64, seed=0), normal((2, 64))
    plan = get_fft_plan(cuda.put(np.ones(8, "F")))
    with plan:
        assert_close(A.apply(cuda.put(X)).get(), A.apply(X))
        assert cuda.xp.cuda.cufft.get_current_plan() is plan
