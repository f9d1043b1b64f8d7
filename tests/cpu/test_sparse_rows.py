"""The compiled kernel for sparse input, against the matrices' formulas."""

import numpy as np
import pytest
import scipy.sparse

import fastjl
from fastjl.backends import cpu
from tests import definitions
from tests.cpu.test_fast_paths import sparse_sign_columns
from tests.support import assert_close, normal

FAMILIES = ["sketch", "sors", "sparse_sign", "gaussian"]


@pytest.fixture
def by_entries(kernel, monkeypatch):
    """At any density."""
    if cpu.backend().name == "numpy":
        pytest.skip("NumPy has its own route")
    route = "fastjl.backends.cpu.native_sparse_input.is_faster_than_dense"
    monkeypatch.setattr(route, lambda *_: True)
    monkeypatch.setattr(
        cpu.backend(), "plan_joining", lambda *_: pytest.fail("the rows were made dense")
    )


def rows_of(lengths, columns, n, dtype):
    """Their indices are drawn from `columns`, with repeats and in no order."""
    indices = np.random.default_rng(0).choice(columns, sum(lengths))
    contents = normal(len(indices), dtype), indices, np.cumsum([0, *lengths])
    return scipy.sparse.csr_array(contents, (len(lengths), n))


def check(A, columns, matrix, lengths=(0, 1, 70, 3, 0, 200)):
    """`matrix` holds those columns of A, which are in rising order."""
    for dtype in "fdF":
        X = rows_of(lengths, columns, A.shape[1], dtype)
        contents = X.data.astype(complex), np.searchsorted(columns, X.indices), X.indptr
        expected = scipy.sparse.csr_array(contents, (len(lengths), len(columns))) @ matrix.T
        assert_close(A.apply(X), expected if dtype == "F" else expected.real)


@pytest.mark.parametrize("n", [10**5, 2**40], ids=["stored draws", "computed draws"])
@pytest.mark.parametrize("m", [3, 100, 512, 1199, 4096, 5000, 40_000])
def test_sketch(m, n, by_entries):
    columns = np.unique([77, n - 1, *np.random.default_rng(1).integers(77, n, 9)])
    matrix = definitions.sketch_columns(m, n, 5, columns.tolist())
    check(fastjl.sketch(m, n, seed=5).columns(77, n), columns - 77, matrix)


@pytest.mark.parametrize("n", [1000, 2**20, 2**47])
@pytest.mark.parametrize("m", [1, 100, 256, 777])
def test_hadamard(m, n, by_entries):
    A = fastjl.sors(m, n, seed=5)
    columns = np.unique([300, n - 1, *np.random.default_rng(1).integers(300, n, 20)])
    signs = np.concatenate([definitions.signs(5, 1, start=int(j)) for j in columns])
    matrix = definitions.basis_entries("hadamard", A.padded_size, A.rows, columns.tolist())
    check(A.columns(300, n), columns - 300, matrix * signs * np.sqrt(A.padded_size / m))


@pytest.mark.parametrize("n", [5000, 2**40], ids=["stored draws", "computed draws"])
@pytest.mark.parametrize(("m", "nnz"), [(256, 8), (1001, 8), (100, 1), (50, 7), (700, 602)])
def test_sparse_sign(m, nnz, n, by_entries):
    matrix = sparse_sign_columns(m, nnz, 5, n - 41, n).toarray()
    A = fastjl.sparse_sign(m, n, nnz=nnz, seed=5).columns(3, n)
    check(A, np.arange(n - 41, n) - 3, matrix)


@pytest.mark.parametrize("name", FAMILIES)
def test_long_rows_are_accurate_and_the_same_on_any_threads_and_in_any_batch(name, by_entries):
    A, lengths = getattr(fastjl, name)(16, 3000, seed=5), (5, 1_000_003, 9000, 70_000)
    check(A, np.arange(3000), A.to_dense(), lengths)
    X = rows_of(lengths, 3000, 3000, "f")
    try:
        fastjl.set_num_threads(1)
        alone = A.apply(X[1:2])
        fastjl.set_num_threads(5)
        assert np.array_equal(A.apply(X)[1:2], alone)
    finally:
        fastjl.set_num_threads(None)


@pytest.mark.parametrize("name", FAMILIES)
def test_nan_stays_in_its_row(name, by_entries):
    X = rows_of([50, 50, 50], 900, 900, "f")
    X.data[60] = np.nan
    result = getattr(fastjl, name)(20, 900, seed=0).apply(X)
    assert np.isnan(result).any(axis=1).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("array", "place", "value"), [("indptr", 1, 10**6), ("indptr", 1, -1), ("indices", 3, 900)]
)
def test_a_damaged_matrix_is_refused(array, place, value, by_entries, monkeypatch):
    monkeypatch.setattr("fastjl.operators.batching.as_csr", lambda points, _: points)
    X = rows_of([5, 5, 5], 900, 900, "d")
    getattr(X, array)[place] = value
    with pytest.raises(ValueError, match="damaged"):
        fastjl.sketch(20, 900, seed=0).apply(X)


@pytest.mark.parametrize("name", FAMILIES)
def test_only_rows_that_are_nearly_full_are_made_dense(name):
    table, out = getattr(fastjl, name)(256, 4000, seed=0)._map.table, np.empty((50, 256), "f")
    for density, is_by_entries in [(0.005, True), (0.9, False)]:
        X = scipy.sparse.random(50, 4000, density, "csr", "f", 0)
        assert cpu.backend().multiply_sparse(table, X, out) == is_by_entries


def test_the_callers_integer_matrix_is_left_as_it_is():
    X = scipy.sparse.csr_array(([100, 2, 100], [7, 3, 7], [0, 3]), (1, 900), np.int8)
    A = fastjl.sketch(20, 900, seed=0)
    assert_close(A.apply(X)[0], A.to_dense()[:, [7, 3]] @ [200, 2])
    assert X.indices.tolist() == [7, 3, 7]
