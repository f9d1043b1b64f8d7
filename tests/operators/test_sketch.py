"""`sketch` equals its definition at every tile shape, and costs what it promises."""

import ctypes
import mmap
import sys

import ml_dtypes
import numpy as np
import pytest
import scipy.sparse

import fastjl
from fastjl.backends.common.sketch_table import Sketch
from fastjl.families.sketch import tile_shape
from tests import definitions
from tests.support import assert_close, normal, peak_growth

SHAPES = {
    "few enough entries to store": (16, 100),
    "the least tile": (256, 3000),
    "no fold": (1024, 5000),
    "bands of two outputs": (5, 2000),
    "shared bands": (255, 2000),
    "an uneven fold": (700, 3000),
    "a doubled tile": (700, 7000),
    "64 rows": (1199, 9000),
    "128 rows for short input": (1100, 1500),
    "128 rows": (4097, 20_000),
    "shifts of 32 bits": (40_000, 140_000),
}


def some_columns(n, count=12):
    return np.unique([0, n - 1, *np.random.default_rng(0).integers(n, size=count)])


def check_against_definition(device, m, n, dtype, count=3, order="C"):
    """Forward on input with a few non-zeros, and the adjoint at the same columns."""
    A, used = fastjl.sketch(m, n, seed=m), some_columns(n)
    matrix = definitions.sketch_columns(m, n, m, used.tolist())
    X = np.zeros((count, n), dtype, order)
    X[:, used] = 9 * abs(normal((count, len(used))))
    assert_close(device.get(A.apply(device.put(X))), X[:, used].astype(float) @ matrix.T)
    if np.dtype(dtype).char in "fd":
        Y = np.asarray(normal((count, m), dtype), order=order)
        assert_close(device.get(A.H.apply(device.put(Y)))[:, used], Y @ matrix)


@pytest.mark.many_variants
@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize("name", SHAPES)
def test_every_tile_shape(name, dtype, device):
    check_against_definition(device, *SHAPES[name], dtype)


@pytest.mark.parametrize("dtype", ["f", "d", "e", "B", ml_dtypes.bfloat16])
@pytest.mark.parametrize(("count", "order"), [(2, "C"), (37, "F")])
@pytest.mark.parametrize(
    "name", ["few enough entries to store", "the least tile", "64 rows", "128 rows"]
)
def test_every_number_takes_part(name, count, order, dtype, kernel):
    """The native kernels against the entries, which share none of their code."""
    m, n = SHAPES[name]
    A = fastjl.sketch(m, n, seed=1)
    X = np.asarray(9 * abs(normal((count, n))), order=order).astype(dtype)
    outputs, signs = A._map.table.entries(np.arange(n))
    r = outputs.shape[1]
    matrix = scipy.sparse.csr_array((signs.ravel(), outputs.ravel(), np.arange(n + 1) * r), (n, m))
    assert_close(A.apply(X), X.astype(float) @ matrix / np.sqrt(r))


def test_sizes_follow_the_documented_rule():
    sizes = [*range(1, 1100), *(2**e + d for e in range(11, 27) for d in (-1, 0, 1, 2**e // 3))]
    for m in sizes:
        for n in (m, 3 * m, 13 * m, 2**40):
            shape = tile_shape(m, n)
            assert shape == definitions.sketch_sizes(m, n)
            assert m < 256 or 32 * shape.record_words <= 3 * shape.size  # bits per column


@pytest.mark.parametrize("m", [256, 262, 1199, 5482])
def test_each_column_has_one_entry_in_each_band(m):
    r, _ = definitions.sketch_sizes(m, 10**6)
    matrix = fastjl.sketch(m, 10**6, seed=0).columns(70_000, 70_300).to_dense()
    assert np.allclose(np.unique(abs(matrix).round(12)), [0, r**-0.5])
    assert (np.add.reduceat(abs(matrix) > 1e-9, np.arange(r) * m // r, dtype=int) == 1).all()


@pytest.mark.parametrize("start", [2**35 - 700, 2**36 - 1500])
def test_columns_far_along(start, device):
    m, n, used = 300, 2**36, some_columns(1500)
    A = fastjl.sketch(m, n, seed=2**100 + 1).columns(start, start + 1500)
    matrix = definitions.sketch_columns(m, n, 2**100 + 1, (start + used).tolist())
    X = (np.arange(1500) == used[:, None]).astype("f")
    assert_close(device.get(A.apply(device.put(X))), matrix.T)
    assert len(A._map.table.tiles) <= 1500 // A._map.table.shape.size + 2


@pytest.mark.parametrize("m", [20, 1199, 40_000])
def test_very_sparse_rows_need_no_table(m, monkeypatch):
    monkeypatch.delattr(Sketch, "tiles")
    n, columns = 2**40, [5, 2**33 + 1, 2**40 - 1]
    X = scipy.sparse.csr_array(([1.0, 2.0, 3.0], columns, [0, 3]), shape=(1, n))
    expected = definitions.sketch_columns(m, n, 1, columns) @ [1, 2, 3]
    assert_close(fastjl.sketch(m, n, seed=1).apply(X)[0], expected)


def test_tables_take_three_bits_per_column_at_most():
    setup = "n = 2**28; x = np.broadcast_to(np.float32(1), n); fastjl.sketch(256, 4096) @ x[:4096]"
    assert 2**28 / 8 < peak_growth(setup, "fastjl.sketch(256, n) @ x") < 3 * 2**28 / 8


def test_a_long_sum_stays_accurate(kernel):
    A, x = fastjl.sketch(64, 2**22, seed=0), normal(2**22, "f")
    assert_close(A @ x, A @ x.astype(float))


@pytest.mark.parametrize("order", "CF")
def test_rows_that_go_in_turns(order):
    """Their partial sums would take more than 4 MB."""
    fastjl.set_num_threads(1)
    A, rng = fastjl.sketch(2048, 2**21, seed=0), np.random.default_rng(0)
    X = np.asarray(rng.integers(-9, 9, (67, 2**21), np.int8), order=order)
    assert_close(A.apply(X, dtype="f"), np.array([A.apply(x, dtype="f") for x in X]))


@pytest.mark.parametrize(
    ("m", "n", "d"), [(512, 3000, 70), (1500, 5000, 600), (40, 140_000, 9), (300, 700, 2)]
)
@pytest.mark.parametrize("dtype", "fdeF")
def test_a_tall_matrix_in_either_order_whole_or_in_parts(m, n, d, dtype, kernel):
    A, M = fastjl.sketch(m, n, seed=0), normal((n, d), dtype)
    expected = A.apply(np.ascontiguousarray(M.T, np.promote_types(dtype, "d"))).T
    for order in "CF":
        assert_close(result := A @ np.asarray(M, order=order), expected)
        assert result.flags[order]
        for out in (np.empty_like(result, order="C"), np.empty((d, 2 * m), result.dtype).T[::2]):
            assert_close(A.apply(np.asarray(M, order=order), 0, out=out), expected)
    parts = [part.T for part in np.split(M, [1, 100, 613, n - 5])]
    assert_close(A.apply_parts(parts).T, expected)


@pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
@pytest.mark.parametrize("d", [4, 5, 9, 12, 20, 300])
def test_a_narrow_matrix_is_not_read_past_its_end(d, kernel):
    n = 4 * mmap.PAGESIZE  # whole tiles, and whole pages
    memory = np.frombuffer(mmap.mmap(-1, 4 * n * d + mmap.PAGESIZE), "f")
    M, beyond = memory[: n * d].reshape(n, d), memory[n * d :]
    M[...] = normal((n, d), "f")
    M[:, 0] = np.nan  # it follows each row's last number
    assert not ctypes.CDLL(None).mprotect(ctypes.c_void_p(beyond.ctypes.data), mmap.PAGESIZE, 0)
    A = fastjl.sketch(1024, n, seed=0)
    assert_close((A @ M)[:, 1:], A.apply(np.ascontiguousarray(M.T[1:], "d")).T)
