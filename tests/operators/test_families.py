"""What is particular to the constructions beyond SORS."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import fastjl
from fastjl.backends.common import tables
from tests import definitions
from tests.support import assert_close, normal


@pytest.mark.parametrize("name", ["gaussian", "rademacher", "sparse_sign"])
@pytest.mark.parametrize("stored", [0, 2**26])
def test_tiles_give_the_same_matrix(device, name, stored, monkeypatch):
    monkeypatch.setattr(tables, "TILE_ENTRIES", 700)
    monkeypatch.setattr(tables, "STORED_ENTRIES", stored)
    A, matrix = getattr(fastjl, name)(13, 300, seed=1), getattr(definitions, name)(13, 300, 1)
    X, Y = normal((20, 300), "F"), normal((20, 13))
    assert_close(device.get(A.apply(device.put(X))), X @ matrix.T)
    assert_close(device.get(A.H.apply(device.put(Y))), Y @ matrix)


@pytest.mark.parametrize("name", ["gaussian", "sparse_sign"])
def test_long_sums_stay_accurate_in_single_precision(kernel, name):
    A = getattr(fastjl, name)(16, 2**19, seed=0)
    X = normal((5, 2**19), "f")
    assert_close(kernel.get(A.apply(X)), X.astype(float) @ A.to_dense().T)


def test_dense_products_of_awkward_sizes(kernel):
    for count, m, n in [(1, 1, 1), (7, 65, 129), (301, 530, 600)]:
        matrix, X = normal((m, n)), normal((count, n), "f")
        A = fastjl.blockwise(np.eye(m), matrix, n)
        assert_close(kernel.get(A.apply(X)), X @ matrix.T)


@pytest.mark.parametrize("nnz", [1, 3, 8])
def test_sparse_sign_has_exactly_nnz_entries_per_column(nnz):
    assert set((fastjl.sparse_sign(20, 999, nnz=nnz).to_dense() != 0).sum(axis=0)) == {nnz}


def test_orthoprojector_rows_are_orthogonal():
    matrix = fastjl.orthoprojector(30, 200, seed=0).to_dense()
    assert_close(matrix @ matrix.T, np.eye(30) * 200 / 30)


def test_deterministic_matrices_have_their_proven_coherence():
    # Degree 2 over 11 points; and no difference under 1000 has three of the primes 11 to 31.
    for A, coherence in [
        (fastjl.devore(121, 1331), 2 / 11),
        (fastjl.modular_binary(143, 1000), 2 / 7),
    ]:
        matrix = A.to_dense()
        assert abs(matrix.T @ matrix - np.eye(A.shape[1])).max() == pytest.approx(coherence)


@pytest.mark.parametrize("system", ["trigonometric", "chebyshev", "legendre"])
def test_systems_are_orthonormal(system):
    columns = fastjl.orthonormal_system(4000, 4000, system=system, seed=0).columns(0, 6).to_dense()
    assert abs(columns.T @ columns - np.eye(6)).max() < 5 / np.sqrt(4000)


@pytest.mark.parametrize("system", ["trigonometric", "chebyshev"])
def test_long_series(system):
    x, A = normal(100003), fastjl.orthonormal_system(5, 100003, system=system, seed=2)
    assert_close(A @ x, definitions.orthonormal_system(5, 100003, 2, system) @ x)


def test_partial_circulant_at_a_prime_length():
    n, x = 10007, normal(10007)
    probe, flipped = definitions.signs(3, n, "probe"), x * definitions.signs(3, n)
    expected = np.array([np.roll(probe, i) @ flipped for i in range(40)]) / np.sqrt(40)
    assert_close(fastjl.partial_circulant(40, n, seed=3) @ x, expected)


@pytest.mark.parametrize(
    "wrap", [np.array, np.ndarray.tolist, scipy.sparse.csr_array, aslinearoperator]
)
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_users_own_matrix(wrap, dtype):
    Phi, psi = normal((5, 12), dtype), np.linalg.qr(normal((12, 12), dtype))[0]
    A = pickle.loads(pickle.dumps(fastjl.with_random_signs(wrap(Phi), psi=wrap(psi), seed=4)))
    expected, x = (Phi * definitions.signs(4, 12, "flips")) @ psi, normal(12, "F")
    assert_close(A.to_dense(), expected)
    assert_close(A @ x, expected @ x)


def test_a_users_array_is_copied():
    Phi = np.eye(4)
    A = fastjl.with_random_signs(Phi)
    Phi[:] = 0
    assert np.array_equal(abs(A.to_dense()), np.eye(4))
