import numpy as np
import pytest
import scipy.sparse
from scipy.linalg import expm, interpolative
from scipy.optimize import least_squares, lsq_linear
from scipy.sparse.linalg import aslinearoperator, cg, eigsh, expm_multiply, lsmr, lsqr, svds

import fastjl
from tests.factories import every_operator
from tests.support import assert_close, normal


@every_operator
def test_wrappers(factory, monkeypatch):
    monkeypatch.setenv("CUPY_PYLOPS", "0")  # it would load cuBLAS, which CI does not install
    import pylops

    A, matrix = factory.make()
    X, Y = normal((300, 3), A.dtype), normal((A.shape[0], 3), A.dtype)
    for wrapped in (aslinearoperator(A), pylops.aslinearoperator(A)):
        assert_close(wrapped @ X, matrix @ X)
        assert_close(wrapped @ X[:, 0], matrix @ X[:, 0])
        assert_close(wrapped.H @ Y, matrix.conj().T @ Y)


@every_operator
def test_solvers(factory):
    A, matrix = factory.make()
    y = matrix @ normal(300, A.dtype)
    least_norm = np.linalg.lstsq(matrix, y, rcond=1e-10)[0]
    for solution in (lsqr(A, y, atol=0, btol=1e-13), lsmr(A, y, atol=0, btol=1e-13, maxiter=500)):
        assert np.allclose(solution[0], least_norm, atol=1e-6)
    top = svds(A, 1, return_singular_vectors=False, v0=normal(A.shape[0], A.dtype))
    assert np.allclose(top, np.linalg.norm(matrix, 2))


@pytest.mark.parametrize("basis", ["hadamard", "dft"])
def test_scipys_spellings(basis):
    A, B = fastjl.sors(6, 20, basis=basis, seed=0), fastjl.sketch(6, 20, seed=1)
    a, b, c, X = A.to_dense(), B.to_dense(), normal((6, 6)), normal((20, 3))
    L, wide = aslinearoperator(c), aslinearoperator(b)
    for operator, matrix in [
        *((A + B, a + b), (A - B, a - b), (A + wide, a + b), (wide + A, a + b)),
        *((A - wide, a - b), (wide - A, b - a), (L @ A, c @ a), (L * A, c @ a)),
        *((A.T @ L, a.T @ c), (A.T * L, a.T @ c), (A.dot(B.T), a @ b.T), (A.dot(2), 2 * a)),
        *((A.adjoint(), a.conj().T), (A.transpose(), a.T), ((A @ B.T) ** 2, a @ b.T @ a @ b.T)),
    ]:
        assert_close(operator @ np.eye(matrix.shape[1]), matrix)
        assert_close(operator.H @ np.ones(len(matrix)), matrix.conj().sum(axis=0))
    for x in (X, X[:, 0]):
        for product in (A(x), A.dot(x), A * x, (x.T * A.T).T):
            assert_close(product, a @ x)


def test_a_sparse_matrix_leaves_the_product_to_us():
    A, X = (
        fastjl.sketch(20, 2**30, seed=0),
        scipy.sparse.csr_array(([2.0], [7], [0, 1]), (1, 2**30)),
    )
    assert_close(X @ A.T, 2 * A.columns(7, 8).to_dense().T)


def test_functions_that_ask_for_a_linear_operator():
    A, y = fastjl.sketch(10, 40, seed=0), normal(40)
    matrix = A.to_dense()
    gram, best = matrix @ matrix.T, np.linalg.lstsq(matrix.T, y, rcond=None)[0]
    assert np.allclose(lsq_linear(A.T, y, lsmr_tol=1e-12).x, best)
    fitted = least_squares(lambda z: A.T @ z - y, np.zeros(10), lambda z: A.T)
    assert np.allclose(fitted.x, best, atol=1e-4)
    assert np.allclose(interpolative.svd(A, 10)[1], np.linalg.svd(matrix)[1])
    assert np.allclose(eigsh(A @ A.T, 1)[0], np.linalg.eigvalsh(gram)[-1])
    assert np.allclose(cg(A @ A.T, y[:10], atol=0)[0], np.linalg.solve(gram, y[:10]), atol=1e-4)
    assert np.allclose(expm_multiply(-A @ A.T, y[:10], traceA=-gram.trace()), expm(-gram) @ y[:10])


@pytest.mark.parametrize("divisor", [np.float32(3), np.float16(3), np.complex64(3j), np.int8(3)])
def test_a_narrow_divisor_keeps_the_precision(divisor):
    A = fastjl.sors(4, 10, seed=0)
    assert_close((A / divisor).to_dense(), A.to_dense() / divisor.item())


def test_batches_as_from_scipy_1_18():
    A, X = fastjl.sors(4, 9, seed=0), normal((2, 3, 9))
    matrix = A.to_dense()
    assert_close(A.matvec(X), X @ matrix.T)
    assert_close(A.rmatvec(X[..., :4]), X[..., :4] @ matrix)
    assert_close(A.matmat(X.swapaxes(1, 2)), matrix @ X.swapaxes(1, 2))
    with pytest.raises(ValueError, match="matmat"):
        A.matvec(X[0].T)
