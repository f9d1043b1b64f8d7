"""What the launch code does around the kernels, as the stand-in sees it."""

import pickle

import numpy as np
import pytest
import scipy.sparse

import fastjl
from fastjl.backends import tables
from fastjl.backends.cuda import kernels
from tests.cuda import shim, stand_in
from tests.factories import every_operator
from tests.support import assert_close, normal, run_python

A100_MULTIPROCESSORS = 108


@pytest.fixture
def cupy():
    with stand_in.installed() as module:
        yield module


@pytest.fixture
def first_blocks_only():
    shim.counter("block_limit").value = 3
    yield 3
    shim.counter("block_limit").value = -1


@every_operator
def test_later_calls_neither_copy_nor_wait(factory, cupy):
    A, _ = factory.make()
    x = cupy.asarray(normal((3, 300), "f"))
    A.rmatmat(A.apply(x).T)
    assert stand_in.events["synchronisations"] >= stand_in.events["uploads"] - 1 > -1
    stand_in.events.clear()
    A.rmatmat(A.apply(x[:2]).T)
    fastjl.fwht(x[:, :256])
    assert not stand_in.events


def test_generated_tiles_stay_on_the_device(cupy, monkeypatch):
    monkeypatch.setattr(tables, "TILE_ENTRIES", 700)
    monkeypatch.setattr(tables, "STORED_ENTRIES", 0)
    x = cupy.asarray(normal(300))
    stand_in.events.clear()
    fastjl.gaussian(13, 300) @ x
    assert not stand_in.events


@every_operator
def test_runs_on_the_inputs_device_and_its_current_stream(factory, cupy):
    A, matrix = factory.make()
    X = normal((2, 300))
    A.apply(cupy.asarray(X))
    with cupy.cuda.Device(1):
        x, stream = cupy.asarray(X), cupy.cuda.Stream()
        with stream, cupy.cuda.Device(0):
            stand_in.launches.clear()
            result = A.apply(x)
            assert cupy.cuda.Device().id == 0
    assert result.device.id == 1
    assert all((launch.device, launch.stream) == (1, stream.ptr) for launch in stand_in.launches)
    assert stand_in.launches or factory.name == "partial_circulant"  # which is cuFFT's alone
    assert_close(result.get(), X @ matrix.T)


def test_mixed_places_are_refused(cupy):
    A, x = fastjl.sors(4, 10), cupy.asarray(np.ones(10))
    with cupy.cuda.Device(1):
        elsewhere = cupy.empty(4)
    with pytest.raises(ValueError, match="out is on device 1"):
        A.apply(x, out=elsewhere)
    with pytest.raises(TypeError, match="out must be a cupy array"):
        A.apply(x, out=np.empty(4))
    with pytest.raises(TypeError, match="out must be a numpy array"):
        A.apply(np.ones(10), out=cupy.empty(4))
    with pytest.raises(TypeError, match="holds a SciPy matrix"):
        fastjl.with_random_signs(scipy.sparse.identity(10)) @ x


def test_a_pickle_made_after_gpu_use_needs_no_cupy(cupy, tmp_path):
    A = fastjl.block_sors(4, 100, seed=0)
    expected = (A @ cupy.asarray(np.ones(100))).get()
    (tmp_path / "pickle").write_bytes(pickle.dumps(A))
    code = """
        import pickle, sys
        sys.modules["cupy"] = None
        print(*pickle.load(open(sys.argv[1], "rb")) @ ([1] * 100))
    """
    assert_close(np.array(run_python(code, tmp_path / "pickle").stdout.split(), float), expected)


@pytest.mark.parametrize("make", [fastjl.sors, fastjl.block_sors])
def test_w2_reads_its_input_once(make, first_blocks_only):
    A = make(1024, 2**16, seed=0)
    with stand_in.installed(mode="traced", multiprocessors=A100_MULTIPROCESSORS):
        x = stand_in.ndarray(np.zeros((1024, 2**16), "f"), 0)
        with pytest.MonkeyPatch.context() as patch:  # B is generated once, before the count
            patch.setattr(stand_in.settings, "mode", "plain")
            A.apply(x[:1])
        stand_in.launches.clear()
        A.apply(x)
    assert len(stand_in.launches) <= 3
    total = 0
    for launch in stand_in.launches:
        if launch.kernel == "cuBLAS":
            total += sum(count for _, count in launch.traffic)
            continue
        assert launch.kernel == "hadamard_forward"
        (_, read), (_, written), *constant = launch.traffic
        total += (read + written) * launch.blocks / first_blocks_only
        total += sum(table.nbytes for table, _ in constant)
    assert 1 <= total / x.nbytes <= 1.15


@pytest.mark.parametrize("basis", ["hadamard", "dct"])
@pytest.mark.parametrize(("count", "n", "m"), [(1, 2**24, 1024), (2**16, 64, 16)])
def test_one_long_vector_and_many_short_ones_fill_the_device(basis, count, n, m, first_blocks_only):
    with stand_in.installed(multiprocessors=A100_MULTIPROCESSORS):
        fastjl.sors(m, n, basis=basis).apply(stand_in.ndarray(np.zeros((count, n), "f"), 0))
    assert 4 * A100_MULTIPROCESSORS <= stand_in.launches[0].blocks <= count * n / kernels.TILE


def test_offsets_past_2_to_the_32(cupy):
    memory = np.zeros((3, 2**31 + 64), np.int8)  # pages that stay untouched cost nothing
    memory[2, -100:] = np.arange(100)
    x = stand_in.ndarray(memory, 0)[:, -100:]
    for A in (fastjl.sors(8, 100), fastjl.sors(8, 100, basis="dct"), fastjl.sparse_sign(8, 100)):
        assert_close(A.apply(x).get(), A.apply(memory[:, -100:]))


def test_the_stand_in_is_strict(cupy):
    x = cupy.asarray(np.ones(8, "f"))
    launch = kernels.Launcher(cupy)
    sizes = [np.int64(1)] * 4
    for call, error in [
        (lambda: np.asarray(x), TypeError),
        (lambda: x + np.ones(8), TypeError),
        (
            lambda: launch("add_splits", x.dtype, 1, x, *kernels.with_layout(x[None]), 1, 1, 1, 1),
            TypeError,
        ),
        (
            lambda: launch(
                "add_splits", x.dtype, 1, x, *kernels.with_layout(x[None]), *map(np.int32, sizes)
            ),
            TypeError,
        ),
        (
            lambda: launch("add_splits", x.dtype, 0, x, *kernels.with_layout(x[None]), *sizes),
            AssertionError,
        ),
    ]:
        with pytest.raises(error):
            call()
    with cupy.cuda.Device(1), pytest.raises(ValueError, match="device 0 used on 1"):
        x * 2
