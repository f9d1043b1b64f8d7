import numpy as np
from scipy.sparse.linalg import aslinearoperator, lsmr, lsqr, svds

from tests.factories import every_operator
from tests.support import assert_close, normal

pytestmark = every_operator


def test_wrappers(factory, monkeypatch):
    monkeypatch.setenv("CUPY_PYLOPS", "0")  # it would load cuBLAS, which CI does not install
    import pylops

    A, matrix = factory.make()
    X, Y = normal((300, 3), A.dtype), normal((A.shape[0], 3), A.dtype)
    for wrapped in (aslinearoperator(A), pylops.aslinearoperator(A)):
        assert_close(wrapped @ X, matrix @ X)
        assert_close(wrapped @ X[:, 0], matrix @ X[:, 0])
        assert_close(wrapped.H @ Y, matrix.conj().T @ Y)


def test_solvers(factory):
    A, matrix = factory.make()
    y = matrix @ normal(300, A.dtype)
    least_norm = np.linalg.lstsq(matrix, y, rcond=1e-10)[0]
    for solution in (lsqr(A, y, atol=0, btol=1e-13), lsmr(A, y, atol=0, btol=1e-13, maxiter=500)):
        assert np.allclose(solution[0], least_norm, atol=1e-6)
    top = svds(A, 1, return_singular_vectors=False, v0=normal(A.shape[0], A.dtype))
    assert np.allclose(top, np.linalg.norm(matrix, 2))
