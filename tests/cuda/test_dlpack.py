"""Arrays that reach CuPy through DLPack. Nothing here needs torch."""

import numpy as np
import pytest

import fastjl
from tests.factories import every_operator
from tests.support import assert_close, normal


@every_operator
def test_out_may_overlap_another_import_of_the_input(factory, cuda):
    A, matrix = factory.make()
    X, m = normal((4, 300), A.dtype), A.shape[0]
    for start in (1, 600, 1200 - 4 * m):
        x = cuda.put(X)
        out = cuda.xp.from_dlpack(x.ravel()[start:][: 4 * m].reshape(4, m))
        assert_close(A.apply(cuda.xp.from_dlpack(x), out=out).get(), X @ matrix.T)


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("start", [-8192, 0, 4, 3 * 8192 - 4])
def test_overlap_is_found_at_either_end(cuda, step, start):
    """Several thread blocks run, so a later one would read what an earlier one wrote."""
    A, X = fastjl.sors(8192, 8192, seed=0), normal((3, 8192), "f")
    for apply in (A.H.apply, fastjl.fwht, fastjl.sparse_sign(8192, 8192, seed=0).apply):
        room = cuda.put(np.tile(X.ravel(), 3))
        x = cuda.xp.from_dlpack(room[X.size :][: X.size].reshape(X.shape))[::step]
        out = cuda.xp.from_dlpack(room[X.size + start :][: X.size].reshape(X.shape))
        assert_close(apply(x, out=out).get(), apply(X[::step]))


def test_out_may_overlap_a_sparse_inputs_indices(cuda):
    import cupyx.scipy.sparse
    import scipy.sparse

    A, X = fastjl.sors(4, 16, seed=0), scipy.sparse.csr_matrix(normal((6, 16), "f"))
    x = cupyx.scipy.sparse.csr_matrix(X)
    out = cuda.xp.from_dlpack(x.indices[-24:]).view("f").reshape(6, 4)
    with pytest.MonkeyPatch.context() as patch:  # a row at a time
        patch.setattr(fastjl.backends.backend_for(x), "chunk_elements", 16)
        assert_close(A.apply(x, out=out).get(), A.apply(X))
