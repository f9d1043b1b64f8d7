"""The sparse product, which interleaves a batch of points before it gathers from them."""

import numpy as np
import pytest
import scipy.sparse

import fastjl
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.sparse import product
from fastjl.operators.user_matrix import as_operator
from tests.cuda.test_capture import check_capture
from tests.cuda.test_dense import kernels_of
from tests.support import assert_close, normal

DIRECT, INTERLEAVED = ["sparse_product"], ["sparse_interleave", "sparse_product"]


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", "fdeB")
@pytest.mark.parametrize("count", [7, 8, 33])
def test_both_directions(count, dtype, order, cuda, monkeypatch):
    monkeypatch.setattr(product, "_LEAST_RESULTS", 0)
    is_stored = np.random.default_rng(0).random((8, 700)) < np.linspace(0, 1, 8)[:, None]
    matrix = normal((8, 700)) * is_stored  # its rows run from empty to full
    A = as_operator("A", scipy.sparse.csr_array(matrix))
    X, Y = (np.asarray(abs(9 * normal((count, n))), dtype, order) for n in (700, 8))
    assert_close(A.apply(cuda.put(X)).get(), X @ matrix.T)
    assert_close(A.H.apply(cuda.put(Y)).get(), Y @ matrix)


@pytest.mark.parametrize(
    ("count", "m", "nnz", "launched"),
    [(8, 512, 2, INTERLEAVED), (7, 600, 2, DIRECT), (8, 511, 2, DIRECT), (8, 512, 1, DIRECT)],
)
def test_only_a_batch_is_interleaved(count, m, nnz, launched, cuda):
    A, x = fastjl.sparse_sign(m, 600, nnz=nnz, seed=0), cuda.put(normal((count, 600), "f"))
    assert kernels_of(cuda, lambda: A.apply(x)) == launched
    check_capture(cuda, A, count)


@pytest.mark.parametrize(("room", "launched"), [(40, 3 * INTERLEAVED), (31, DIRECT)])
def test_the_copy_fits_a_work_array(room, launched, cuda, monkeypatch):
    monkeypatch.setattr(CudaDevice, "chunk_elements", room * 300)
    A, X = fastjl.sparse_sign(128, 300, seed=0), normal((70, 300), "f")
    x = cuda.put(X)
    assert kernels_of(cuda, lambda: A.apply(x)) == launched
    assert_close(A.apply(x).get(), A.apply(X))
