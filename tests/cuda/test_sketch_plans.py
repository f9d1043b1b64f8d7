"""Each route of `sketch` on a GPU, against the CPU."""

import numpy as np
import pytest

import fastjl
from fastjl.backends.cuda.common import launch, plan
from fastjl.backends.cuda.sketch import sketch
from tests.cuda.exercise import both_ways
from tests.cuda.test_capture import check_capture
from tests.support import assert_close, normal


def kernels_of(record):
    return {each.kernel for each in record.launches}


@pytest.mark.parametrize("m", [200, 1024])
@pytest.mark.parametrize("resident", [1, 2, 3, 7, 200])
def test_any_number_of_thread_blocks(m, resident, cuda, monkeypatch):
    """With m = 200 a thread block takes two tiles at a time, and their number may be odd."""
    monkeypatch.setattr(
        launch,
        "partition_tiles",
        lambda tiling, _, sums: plan.partition_tiles(tiling, resident, sums),
    )
    A = fastjl.sketch(m, 3000, seed=resident)
    for rows, start, stop in [(3, 0, 3000), (4, 600, 2047), (1, 1030, 1040)]:
        both_ways(cuda.xp, A.columns(start, stop), normal((rows, stop - start), "f"))


@pytest.mark.parametrize(
    ("count", "m", "n"),
    [(37, 200, 5000), (3, 1024, 5000), pytest.param(9, 5000, 20_000, marks=pytest.mark.slow)],
)
def test_points_as_columns(count, m, n, cuda):
    A, X = fastjl.sketch(m, n, seed=0), normal((n, count), "f")
    for view in (lambda x: x, lambda x: x[::-1, ::-1]):
        assert_close((A @ view(cuda.put(X))).get(), A @ view(X).astype(float))


@pytest.mark.slow
@pytest.mark.parametrize("order", "CF")
def test_a_device_with_little_shared_memory(order, cuda, monkeypatch):
    monkeypatch.setattr(sketch, "THREADS", 1)  # so that each copy of the sums is used again
    A, X = fastjl.sketch(32768, 150_000, seed=0), np.asarray(normal((2, 150_000), "f"), order=order)
    with cuda.with_little_shared_memory():
        x = cuda.put(X)
        with cuda.recording(watch=True) as record:
            assert_close(A.apply(x).get(), A.apply(X.astype(float)))
        assert "sketch_wide" in kernels_of(record)
        check_capture(cuda, A, 2)


@pytest.mark.large_devices
@pytest.mark.parametrize(
    "m", [1024, *(pytest.param(m, marks=pytest.mark.slow) for m in (8192, 32768))]
)
def test_the_input_is_read_once(m, cuda):
    A, X = fastjl.sketch(m, 2**17, seed=0), normal((2, 2**17), "f")
    x = cuda.put(X)
    A.apply(x)
    with cuda.recording() as record:
        assert_close(A.apply(x).get(), A.apply(X.astype(float)))
    assert kernels_of(record) - {"add_partial_sums"} == {"sketch_forward"}
    if cuda.is_virtual:
        traffic = [item for each in record.launches for item in each.traffic.items()]
        assert sum(moved for at, (_, moved) in traffic if at == x.data.ptr) == x.nbytes


@pytest.mark.parametrize("stride", [2**30, 2**31 + 8])
def test_columns_far_apart(stride, cuda):
    x = cuda.xp.empty(3 * stride, np.int8)[::stride]  # untouched pages cost nothing
    values = np.array([3, -5, 7], np.int8)
    for index in range(3):
        x[index : index + 1].fill(values[index])
    A = fastjl.sketch(2, 3, seed=0)
    assert_close((A @ x).get(), A @ values)


@pytest.mark.large_devices
@pytest.mark.parametrize(
    ("m", "n", "count"),
    [(8192, 20_000, 9), pytest.param(8192, 32_768, 16, marks=pytest.mark.slow)],
)
def test_a_tall_matrix_whose_sums_fill_two_thread_blocks(m, n, count, cuda):
    A, M = fastjl.sketch(m, n, seed=0), normal((n, count), "f")
    with cuda.recording(watch=True) as record:
        assert_close((A @ cuda.put(M)).get(), A @ M.astype(float))
    assert "sketch_halves" in kernels_of(record)
