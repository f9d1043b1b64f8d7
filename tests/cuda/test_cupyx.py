"""cupyx's matrices, operators and solvers."""

import pickle

import numpy as np
import pytest
import scipy.sparse

import fastjl
from tests import definitions
from tests.support import assert_close, normal


def as_sparse(layout):
    def wrap(cupy, matrix):
        import cupyx.scipy.sparse

        return getattr(cupyx.scipy.sparse, layout)(getattr(scipy.sparse, layout)(matrix))

    return wrap


def as_linear_operator(cupy, matrix):
    from cupyx.scipy.sparse.linalg import aslinearoperator

    return aslinearoperator(cupy.asarray(matrix))


WRAPS = {
    **{layout: as_sparse(layout) for layout in ("csr_matrix", "csc_matrix", "coo_matrix")},
    "scipy": lambda cupy, matrix: scipy.sparse.csr_array(matrix),
    "dense": lambda cupy, matrix: cupy.asarray(matrix),
    "operator": as_linear_operator,
}


@pytest.mark.parametrize("wrap", WRAPS)
@pytest.mark.parametrize("dtype", "dD")
def test_as_phi_on_either_side(cuda, wrap, dtype):
    matrix = normal((7, 30), dtype) * (normal((7, 30), seed=1) > 0)
    Phi = WRAPS[wrap](cuda.xp, matrix)
    A, expected = fastjl.with_random_signs(Phi, seed=2), matrix * definitions.signs(2, 30, "flips")
    X, Y = normal((5, 30)), normal((5, 7))
    assert_close(A.to_dense(), expected)
    assert_close(A.apply(X), X @ expected.T)
    assert_close(A.apply(cuda.put(X)).get(), X @ expected.T)
    assert_close(A.H.apply(cuda.put(Y)).get(), Y @ expected.conj())
    for given, reference in [(A, expected), (Phi, matrix)]:
        worst = fastjl.distortion(reference, X).max
        assert fastjl.distortion(given, X).max == pytest.approx(worst, rel=1e-10)
        assert fastjl.distortion(given, cuda.put(X)).max == pytest.approx(worst, rel=1e-10)
    assert fastjl.rip_constant(A, 2).value == pytest.approx(fastjl.rip_constant(expected, 2).value)
    if wrap != "operator":
        assert b"cupy" not in pickle.dumps(A)


def test_solvers(cuda):
    from cupyx.scipy.sparse import linalg

    A, y = fastjl.sors(20, 100, seed=0), normal(20)
    solution = linalg.lsmr(linalg.aslinearoperator(A), cuda.put(y), atol=1e-12, btol=1e-12)[0]
    assert np.allclose(solution.get(), np.linalg.pinv(A.to_dense()) @ y)
