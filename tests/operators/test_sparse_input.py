import importlib

import numpy as np
import pytest
import scipy.sparse

import fastjl
from fastjl.backends.cpu import numpy_sparse_input
from tests import definitions
from tests.factories import every_operator
from tests.support import assert_close, normal

FORMATS = [f"{layout}_{kind}" for layout in ("csr", "csc", "coo") for kind in ("array", "matrix")]


def thinned(shape, density, dtype):
    return (
        9
        * normal(shape, complex if dtype == "D" else float)
        * (np.random.default_rng(1).random(shape) < density)
    ).astype(dtype)


@every_operator
def test_every_format_gives_numbers(factory):
    A, matrix = factory.make()
    for name, dtype, density in zip(
        FORMATS * 2, "fdDb" * 3, [0, 0.0003, 0.01, 0.003, 0.5, 0.01] * 2, strict=True
    ):
        X, make = thinned((40, 300), density, dtype), getattr(scipy.sparse, name)
        for result in (A.apply(make(X)), (A @ make(X.T)).T, make(X) @ A.T):
            assert type(result) is np.ndarray
            assert result.dtype == A.apply(X).dtype
            assert_close(result, X @ matrix.T)
        assert_close(A.columns(7, 250).apply(make(X[:, 7:250])), X[:, 7:250] @ matrix[:, 7:250].T)
    Y = thinned((A.shape[0], 5), 0.2, "d")
    assert_close(A.rmatmat(scipy.sparse.csc_array(Y)), matrix.conj().T @ Y)


@every_operator
def test_cupyx_matrices(factory, cuda):
    A, matrix = factory.make()
    X = thinned((5, 300), 0.05, "f")
    sparse = importlib.import_module("cupyx.scipy.sparse").csr_matrix(scipy.sparse.csr_matrix(X))
    assert_close(cuda.get(A.apply(sparse)), X @ matrix.T)
    assert_close(cuda.get(A @ sparse.T), matrix @ X.T)


@pytest.mark.parametrize("name", ["sketch", "sors", "gaussian", "rademacher", "sparse_sign"])
def test_duplicates_unsorted_indices_and_pieces_that_split_rows(name, kernel, monkeypatch):
    monkeypatch.setattr(numpy_sparse_input, "_CHUNK_ENTRIES", 32)
    A = getattr(fastjl, name)(11, 50000, seed=0)
    indices = np.array([49999, 3, 3, 700, 12, 5, 5, 40000, 9])
    X = scipy.sparse.csr_array((normal(9), indices, [0, 0, 7, 7, 7, 9, 9]), shape=(6, 50000))
    assert_close(A.apply(X), X.toarray() @ A.to_dense().T)
    assert np.array_equal(X.indices, indices)


def test_hadamard_rows_too_long_to_make_dense(kernel):
    n, columns = 2**40, [5, 2**33 + 1, 2**40 - 1]
    A = fastjl.sors(20, n, seed=1)
    X = scipy.sparse.csr_array(([1.0, 2.0, 3.0], columns, [0, 3]), shape=(1, n))
    flipped = [1, 2, 3] * np.concatenate([definitions.signs(1, 1, start=j) for j in columns])
    expected = definitions.basis_entries("hadamard", n, A.rows, columns) @ flipped * np.sqrt(n / 20)
    assert_close(A.apply(X)[0], expected)
