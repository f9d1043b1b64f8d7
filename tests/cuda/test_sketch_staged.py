"""`sketch` of 16-bit input on tensor cores, against the CPU in float64."""

import ml_dtypes
import numpy as np
import pytest

import fastjl
from fastjl.backends.cuda.common import launch, plan
from tests import virtual_gpu
from tests.cuda.test_capture import captured
from tests.cuda.test_dense import kernels_of
from tests.operators.test_16_bit_results import both_types, needs
from tests.support import assert_close, normal


def kernel_on(cuda):
    has_cores = int(cuda.xp.cuda.Device().compute_capability) >= 80
    return "sketch_staged" if has_cores else "sketch_forward"


def with_resident(blocks, monkeypatch):
    monkeypatch.setattr(
        launch,
        "partition_tiles",
        lambda tiling, _, sums: plan.partition_tiles(tiling, blocks, sums),
    )


def check(A, X, cuda, view=lambda x: x, name=None):
    x = view(cuda.put(X))
    A.apply(x)
    assert kernels_of(cuda, lambda: A.apply(x))[0] == (name or kernel_on(cuda))
    with cuda.recording(watch=True):
        assert_close(A.apply(x).get(), A.apply(view(X).astype(float)))


@both_types
@pytest.mark.parametrize(
    "m",
    [
        *(200, 1024, 1199),
        *(pytest.param(m, marks=pytest.mark.slow) for m in (3, 512, 700, 2048, 4096, 5000, 8192)),
    ],
)
def test_each_shape_of_tile_and_its_fold(m, dtype, cuda):
    needs(dtype, cuda)
    n = 8 * max(m, 1300) + 8
    check(fastjl.sketch(m, n, seed=m), normal((2, n)).astype(dtype), cuda)


@pytest.mark.parametrize("resident", [1, 2, 7, 200])
def test_any_number_of_thread_blocks(resident, cuda, monkeypatch):
    """The copies run ahead into the next point, and past a thread block's last tile."""
    with_resident(resident, monkeypatch)
    check(fastjl.sketch(1024, 11 * 1024, seed=resident), normal((3, 11 * 1024)).astype("e"), cuda)


@pytest.mark.parametrize(("start", "stop"), [(0, 9001), (8, 9216), (1048, 1051), (2040, 11263)])
def test_ragged_ends_read_nothing_beyond_them(start, stop, cuda):
    X = np.full((3, 12_000), np.nan, "e")
    X[:, start:stop] = normal((3, stop - start))
    A = fastjl.sketch(1024, 12_000, seed=0).columns(start, stop)
    check(A, X, cuda, lambda x: x[:, start:stop])
    check(A, X[0, start:stop].copy(), cuda)


@pytest.mark.parametrize(
    "view",
    [lambda x: x[:, 1:10_001], lambda x: x[:, ::2], lambda x: x.ravel()[:30_003].reshape(3, -1)],
    ids=["start", "stride", "rows"],
)
def test_unaligned_input_takes_the_plain_kernel(view, cuda):
    X = normal((3, 20_000)).astype("e")
    check(fastjl.sketch(1024, view(X).shape[1], seed=0), X, cuda, view, "sketch_forward")


def test_an_unaligned_range_of_columns_does_too(cuda):
    A = fastjl.sketch(1024, 12_000, seed=0).columns(3, 10_003)
    check(A, normal((2, 10_000)).astype("e"), cuda, name="sketch_forward")


def test_and_a_device_without_these_instructions(virtual):
    with virtual.xp.cuda.Device(virtual_gpu.LITTLE_SHARED) as device:
        assert device.compute_capability == "75"
        A, X = fastjl.sketch(1024, 10_000, seed=0), normal((2, 10_000)).astype("e")
        check(A, X, virtual, name="sketch_forward")


@both_types
def test_nan_and_infinity_stay_in_their_own_point(dtype, cuda):
    needs(dtype, cuda)
    A, X = fastjl.sketch(1024, 10_000, seed=0), normal((5, 10_000)).astype(dtype)
    X[1, -1], X[3, 0] = np.nan, np.inf
    Y = A.apply(cuda.put(X)).get()
    assert np.isnan(Y[1]).any() and not np.isfinite(Y[3]).all()
    assert_close(Y[::2], A.apply(X[::2].astype(float)))


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [("e", 2.0**-22), ("e", 1e4), (ml_dtypes.bfloat16, 1e-30), (ml_dtypes.bfloat16, 1e30)],
)
def test_the_ends_of_each_types_range(dtype, scale, cuda):
    needs(dtype, cuda)
    A, X = fastjl.sketch(1024, 10_000, seed=0), (scale * normal((2, 10_000))).astype(dtype)
    assert_close(A.apply(cuda.put(X)).get() / scale, A.apply(X.astype(float)) / scale)


@pytest.mark.slow
def test_truncation_does_not_build_up_in_a_long_sum(cuda):
    """Every tile adds to one output with the same sign."""
    A = fastjl.sketch(1024, 2**22, seed=0)
    X = (np.sign(A.T @ np.eye(1024)[5]) * (1 + abs(normal(2**22)))).astype("e")
    Y, expected = A.apply(cuda.put(X)).get(), A.apply(X.astype(float))
    assert abs(Y[5] / expected[5] - 1) < 2e-6


@pytest.mark.parametrize("m", [1024, pytest.param(8192, marks=pytest.mark.slow)])
def test_parts_and_a_graph(m, cuda):
    A, X = fastjl.sketch(m, 12 * m, seed=0), normal((2, 12 * m)).astype("e")
    parts = [cuda.put(part) for part in np.split(X, [24, 5 * m + 8, 8 * m], axis=1)]
    out = A.apply_parts(parts)
    assert_close(out.get(), A.apply(X.astype(float)))
    assert kernel_on(cuda) in kernels_of(cuda, lambda: A.apply_parts(parts, out=out))
    out.fill(0)
    graph, stream, _ = captured(cuda.xp, lambda: A.apply_parts(parts, out=out))
    graph.launch(stream)
    assert_close(out.get(stream), A.apply(X.astype(float)))


@pytest.mark.parametrize("resident", [1, 3, 200])
@pytest.mark.parametrize("m", [1024, pytest.param(8192, marks=pytest.mark.slow)])
def test_float32_among_bfloat16_parts_keeps_all_its_bits(m, resident, cuda, monkeypatch):
    needs(ml_dtypes.bfloat16, cuda)
    with_resident(resident, monkeypatch)
    A, X = fastjl.sketch(m, 24 * m + 16, seed=0), normal((2, 24 * m + 16), "f")
    parts = np.split(X, [8, 9 * m - 8, 11 * m + 8, 24 * m], axis=1)
    # The float32 parts are the larger, so that any rounding of them would show.
    parts = [p.astype(ml_dtypes.bfloat16) if i % 2 else 100 * p for i, p in enumerate(parts)]
    given, expected = [*map(cuda.put, parts)], A.apply(np.hstack([p.astype(float) for p in parts]))
    with cuda.recording(watch=True) as record:
        assert_close(A.apply_parts(given).get(), expected)
    assert kernel_on(cuda) in [each.kernel for each in record.launches]
