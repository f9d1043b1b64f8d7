"""The CPU kernels' routes for narrow types, columns, further rounds and drawn entries."""

import ml_dtypes
import numpy as np
import pytest
import scipy.sparse

import fastjl
from fastjl.backends.common import tables
from tests import definitions
from tests.operators.test_sors import check_against_scipy, rounds_by_scipy, transform
from tests.support import assert_close, normal


def by_scipy(A, X, basis="hadamard"):
    padded = np.zeros((len(X), A.padded_size))
    padded[:, : X.shape[1]] = X.astype(float) * A.signs
    return transform(basis, padded)[:, A.rows] * np.sqrt(A.padded_size / len(A.rows))


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.float16, ml_dtypes.bfloat16])
@pytest.mark.parametrize("m", [64, 1000, 5000])
def test_narrow_types_are_read_in_place(kernel, dtype, m):
    A = fastjl.sors(m, 70001, seed=1)
    X = (
        (normal((3, 70001)) * 99)
        .astype(int if np.dtype(dtype).itemsize == 1 else float)
        .astype(dtype)
    )
    assert_close(A.apply(X, dtype="f"), by_scipy(A, X))
    cut = 4099  # the signs of whole strips then lie elsewhere in their table
    whole = by_scipy(A, np.where(np.arange(70001) < cut, 0, X.astype(float)))
    assert_close(A.columns(cut, 70001).apply(X[:, cut:], dtype="f"), whole)


@pytest.mark.parametrize("dtype", [np.uint8, np.int8])
@pytest.mark.parametrize("m", [256, 4096])  # with few rows, AVX2 leaves the lanes to those
def test_the_largest_sums_of_bytes_do_not_overflow(kernel, dtype, m):
    A, limits = fastjl.sors(m, 4096, seed=1), np.iinfo(dtype)
    rows = definitions.basis_entries("hadamard", 4096, A.rows[:20], range(4096))
    agrees = rows * A.signs > 0  # each point is as large as can be along one row of A
    X = np.where([*agrees, *~agrees], limits.max, limits.min).astype(dtype)
    assert np.array_equal(A.apply(X, dtype="f"), by_scipy(A, X))


@pytest.mark.parametrize("family", [fastjl.sors, fastjl.sketch])
def test_columns_give_the_same_bits_however_the_threads_group_them(kernel, family):
    A, X = family(1024, 4100, seed=2), normal((4100, 601), "f").T
    fastjl.set_num_threads(1)  # the groups are then widest
    widest = A.apply(X)
    assert_close(widest, X @ A.to_dense().T)
    for threads in (4, 7):
        fastjl.set_num_threads(threads)
        assert np.array_equal(A.apply(X), widest)


def test_every_float16_is_widened_exactly(kernel):
    values = np.arange(2**16, dtype=np.uint16).view(np.float16)
    finite = values[np.isfinite(values)]
    for x in (finite[abs(finite) < 1e-4], finite):
        x = np.resize(x, 2**16)
        A = fastjl.sors(300, 2**16, seed=0)
        for precision in "fd":
            assert np.array_equal(A.apply(x, dtype=precision), A.apply(x.astype(precision)))
    assert np.isnan(A.apply(values)).all()


@pytest.mark.parametrize(
    ("m", "n"), [(256, 4096), (257, 9000), (600, 40000), (2048, 70000), (2049, 70000)]
)
def test_sizes_around_those_that_mix_lanes_last(kernel, m, n):
    A = fastjl.sors(m, n, seed=2)
    check_against_scipy(kernel, A, A, "hadamard", A.padded_size, 1)


@pytest.mark.parametrize(
    ("count", "m", "n"), [(32, 1, 2), (16, 3, 7), (48, 600, 5000), (33, 2100, 20000)]
)
def test_columns_through_tiles_of_every_side(kernel, count, m, n):
    A = fastjl.sors(m, n, seed=3)
    for columns in (None, (n // 3, n - n // 5)):
        check_against_scipy(kernel, A, A, "hadamard", A.padded_size, count, columns)


@pytest.mark.parametrize(
    ("count", "m", "n", "rounds"),
    [
        (70, 3, 8, 2),
        (70, 5, 16, 2),
        (70, 64, 4096, 2),
        (3, 1024, 9000, 3),
        (3, 5000, 65536, 2),
        (2, 64, 140000, 2),
    ],
)
def test_further_rounds_in_every_layout(kernel, count, m, n, rounds):
    X = normal((count, n)).astype(ml_dtypes.bfloat16)
    A, expected = rounds_by_scipy(m, n, 4, rounds, X)
    for dtype in (ml_dtypes.bfloat16, "f", "d"):
        for order in "CF":
            assert_close(A.apply(X.astype(dtype, order=order)), expected)


def test_padding_takes_nothing_from_an_infinite_neighbour(kernel):
    X = np.full((2, 100), np.inf, "f")
    X[0, :99] = 1
    assert np.isfinite(fastjl.sors(8, 99, seed=0, rounds=2).apply(X[:, :99])[0]).all()


def sparse_sign_columns(m, nnz, seed, start, stop):
    """By the documented formula, from NumPy's own Philox."""
    block, skipped = divmod(start * nnz, 4)
    counter = int.from_bytes(b"sparse", "little") << 192 | block
    words = np.random.Philox(key=seed, counter=counter).random_raw(skipped + (stop - start) * nnz)
    words, edges = words[skipped:].reshape(-1, nnz), np.arange(nnz + 1) * m // nnz
    rows = edges[:-1] + (words >> np.uint64(1)).astype(np.int64) % np.diff(edges)
    values = np.where(words & np.uint64(1), -1, 1) / np.sqrt(nnz)
    starts = np.arange(stop - start + 1) * nnz
    return scipy.sparse.csc_array((values.ravel(), rows.ravel(), starts), (m, stop - start))


@pytest.mark.parametrize(
    ("m", "nnz", "length", "counts"),
    [
        (64, 8, 40001, (1, 3, 150)),  # several runs, and more points than one draw serves
        (1001, 8, 1000, (1, 4, 40)),  # bands of two heights, and columns after the last whole chunk
        (1000, 7, 3001, (2, 21)),
        (9, 9, 100, (5,)),
        (700, 600, 301, (17,)),
        (2**20, 1, 5000, (1,)),  # the tallest band that is divided in floating point
        (2**20 - 1, 1, 50000, (1,)),
        (2**21 + 3, 2, 1000, (5,)),
    ],
)
def test_sparse_sign_draws_the_entries_that_it_would_store(
    kernel, monkeypatch, m, nnz, length, counts
):
    monkeypatch.setattr(tables.SparseSigns, "stored", False)
    start, seed = 2**40 + 3, 2**100 + 5
    A = fastjl.sparse_sign(m, 2**41, nnz=nnz, seed=seed).columns(start, start + length)
    matrix = sparse_sign_columns(m, nnz, seed, start, start + length)
    for count in counts:
        X, Y = normal((count, length), "f"), normal((count, m), "f")
        for precision, order in ("fC", "dF"):
            assert_close(A.apply(X.astype(precision, order=order)), (matrix @ X.T).T)
            assert_close(A.H.apply(Y.astype(precision, order=order)), Y @ matrix)


@pytest.mark.parametrize("basis", ["dct", "dft"])
@pytest.mark.parametrize(("m1", "blocks"), [(32, 3), (100, 2), (256, 2)])
def test_whole_blocks_are_transformed_as_they_are_read(kernel, basis, m1, blocks):
    size = fastjl.block_sors(8, 2**20, m1=m1, basis=basis).block_size
    E = fastjl.block_sors(8, blocks * size + 5, m1=m1, basis=basis, seed=5)
    for columns in (None, (77, blocks * size)):
        check_against_scipy(kernel, E.C, E, basis, size, 1, columns)


@pytest.mark.parametrize("basis", ["dct", "dft"])
@pytest.mark.parametrize(("count", "n"), [(3, 4096), (3, 2**18), (66, 70000)])
def test_narrow_types_and_columns_in_the_other_bases(kernel, basis, count, n):
    A, X = fastjl.sors(100, n, basis=basis, seed=6), abs(40 * normal((count, n))).astype(np.uint8)
    expected = by_scipy(A, X, basis)
    for dtype in (np.uint8, np.float16, ml_dtypes.bfloat16):  # each holds bytes exactly
        for order in "CF":
            assert_close(A.apply(X.astype(dtype, order), dtype="f"), expected)


@pytest.mark.parametrize("shape", [(1, 1), (3, 200), (37, 5000), (2500, 2501)], ids=str)
@pytest.mark.parametrize("dtype", "fd")
def test_dense_products_with_few_points(kernel, shape, dtype):
    A = fastjl.rademacher(*shape, seed=0)
    matrix, X, Y = A.to_dense(), normal((9, shape[1]), dtype), normal((9, shape[0]), dtype)
    for count in (1, 4):
        assert_close(A.apply(X[:count]), X[:count] @ matrix.T)
        assert_close(A.T.apply(Y[:count]), Y[:count] @ matrix)
        if fastjl.info()["cpu_kernel"] != "numpy":
            assert np.array_equal(A.apply(X[:count]), A.apply(X)[:count])
