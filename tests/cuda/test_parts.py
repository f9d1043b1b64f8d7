"""On a GPU, parts take a few launches however many they are, and are read where they lie."""

import ml_dtypes
import numpy as np
import pytest

import fastjl
from fastjl.backends import backend_for
from tests import virtual_gpu
from tests.cuda.test_capture import captured, check_replays
from tests.operators.test_parts import cut
from tests.support import assert_close, normal

fused = pytest.mark.parametrize("make", [fastjl.sketch, fastjl.sors])
ALIGNED, UNALIGNED = [8, 20_000, 4096, 16, 0, 30_000, 8], [1, 5, 20_001, 4096, 3, 30_000, 9]


def on_device(cuda, X, lengths, dtypes=None):
    parts = cut(X, [(length,) for length in lengths])
    return [
        cuda.put(part.astype(dtype))
        for part, dtype in zip(parts, dtypes or X.dtype.char * len(parts), strict=True)
    ]


def launches_of(cuda, call):
    call()
    with cuda.recording(watch=True) as record:
        result = call()
    assert not record.calls["host copy"]
    return [launch.kernel for launch in record.launches], result


@fused
@pytest.mark.parametrize("dtype", ["f", "e", pytest.param("d", marks=pytest.mark.slow)])
def test_aligned_parts_give_the_bits_of_the_joined_array(make, dtype, cuda):
    X = normal((3, sum(ALIGNED)), dtype)
    A = make(300, X.shape[1], seed=0)
    result = A.apply_parts(on_device(cuda, X, ALIGNED)).get()
    assert np.array_equal(result, A.apply(cuda.put(X)).get())
    assert_close(result, A.apply(X.astype(float)))


@fused
@pytest.mark.parametrize("start", [0, 777])
def test_unaligned_parts_and_a_range_of_columns(make, start, cuda):
    X = normal((3, sum(UNALIGNED)), "f")
    A = make(200, start + X.shape[1], seed=0).columns(start, start + X.shape[1])
    assert_close(A.apply_parts(on_device(cuda, X, UNALIGNED)).get(), A.apply(X.astype(float)))


@fused
def test_the_same_shapes_at_addresses_of_any_alignment(make, cuda):
    A, room = make(300, 20_008, seed=0), normal(30_000, "f")
    x = cuda.put(room)
    for first in (0, 4, 1, 2):
        parts = [x[None, first : first + 20_000], x[None, 25_000:25_008]]
        joined = np.concatenate([room[first : first + 20_000], room[25_000:25_008]])
        assert_close(A.apply_parts(parts).get()[0], A @ joined.astype(float))


@fused
@pytest.mark.parametrize("lengths", [ALIGNED, pytest.param(UNALIGNED, marks=pytest.mark.slow)])
@pytest.mark.parametrize("dtypes", ["fbefbeb", pytest.param("fqBdfe?", marks=pytest.mark.slow)])
def test_mixed_types(make, lengths, dtypes, cuda):
    half = ml_dtypes.bfloat16 if cuda.has_bfloat16 else "e"
    X = (normal((2, sum(lengths))) > 0).astype("f")
    A, dtypes = make(300, X.shape[1], seed=0), [half if code == "b" else code for code in dtypes]
    assert_close(A.apply_parts(on_device(cuda, X, lengths, dtypes)).get(), A.apply(X.astype(float)))


@fused
def test_thousands_of_tiny_parts(make, cuda):
    lengths = np.random.default_rng(0).integers(0, 12, 2000).tolist()
    X = normal((2, sum(lengths)), "f")
    A, parts = make(300, X.shape[1], seed=0), on_device(cuda, X, lengths)
    launched, result = launches_of(cuda, lambda: A.apply_parts(parts))
    assert len(launched) <= 2000 / 98 + 3
    assert_close(result.get(), A.apply(X.astype(float)))


@pytest.mark.parametrize(
    ("make", "most"),
    [
        (lambda n: fastjl.sketch(40_000, n, seed=0), 5),  # its sums are in global memory
        (lambda n: fastjl.block_sors(5, n, m1=8, seed=0), 5),
        (lambda n: fastjl.sors(300, n, basis="dct", seed=0), 3),
        (lambda n: fastjl.gaussian(5, n, seed=0), 3),
    ],
    ids=["wide sketch", "E = BC", "dct", "gaussian"],
)
def test_other_operators_take_few_launches_too(make, most, cuda):
    lengths = [140_000, *[100] * 40]
    X = normal((2, sum(lengths)), "f")
    A, parts = make(X.shape[1]), on_device(cuda, X, lengths)
    launched, result = launches_of(cuda, lambda: A.apply_parts(parts))
    assert len(launched) <= most
    assert_close(result.get(), A.apply(X.astype(float)))


@fused
def test_large_parts_are_read_once_and_not_copied(make, virtual):
    lengths = [200_001, 3, 100_000]
    X = normal((2, sum(lengths)), "f")
    A, parts = make(300, X.shape[1], seed=0), on_device(virtual, X, lengths, "fef")
    A.apply_parts(parts)
    with virtual_gpu.recording() as record:
        A.apply_parts(parts)
    traffic = [item for each in record.launches for item in each.traffic.items()]
    for part in parts:
        assert sum(moved for at, (_, moved) in traffic if at == part.data.ptr) == part.nbytes
    addresses = {part.data.ptr for part in parts}
    assert max(size for at, (size, _) in traffic if at not in addresses) < X.nbytes / 10


@fused
def test_many_points_are_copied_a_few_at_a_time(make, cuda, monkeypatch):
    X = normal((7, 9000), "f")
    A, parts = make(300, 9000, seed=0), on_device(cuda, X, [1000] * 9)
    monkeypatch.setattr(backend_for(parts[0]), "chunk_elements", 40_000)
    launched, result = launches_of(cuda, lambda: A.apply_parts(parts))
    assert launched.count("gather_parts") > 1
    assert_close(result.get(), A.apply(X.astype(float)))


@fused
def test_parts_whose_rows_are_not_contiguous(make, cuda):
    A, X = make(300, 9000, seed=0), normal((3, 9000), "f")
    a, b, c = cut(X, [(30, 200), (2000,), (1000,)])
    swapped = cuda.put(np.ascontiguousarray(a.swapaxes(1, 2))).swapaxes(1, 2)
    parts = [swapped, cuda.put(b.T.copy()).T, cuda.put(c[::-1])[::-1]]
    assert_close(A.apply_parts(parts).get(), A.apply(X.astype(float)))


@pytest.mark.parametrize(
    "make",
    [
        fastjl.sketch,
        fastjl.sors,
        lambda m, n, seed: fastjl.block_sors(4, n, m1=8, basis="dct", seed=seed),
    ],
    ids=["sketch", "sors", "a map for each part"],
)
def test_a_graph_keeps_the_addresses_and_tables_of_its_parts(make, cuda):
    A, x = make(100, 9000, seed=0), cuda.put(normal((2, 9000), "f"))
    parts = [x[:, :5000], x[:, 5000:5004], x[:, 5004:]]
    out = A.apply_parts(parts)
    graph, stream, _ = captured(cuda.xp, lambda: A.apply_parts(parts, out=out))
    A._calls.clear()  # as many other calls would
    A.apply_parts([part.copy() for part in parts])
    cuda.xp.cuda.Device().synchronize()
    check_replays(cuda.xp, graph, stream, x, out, A.apply)
