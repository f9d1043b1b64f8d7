"""The dense product's own kernel, which takes a few points, and any number in a CUDA graph."""

import numpy as np
import pytest

import fastjl
from fastjl.backends.common import tables
from fastjl.backends.cuda.dense.product import FEW_POINTS
from tests import definitions
from tests.cuda.test_capture import check_capture
from tests.support import assert_close, normal


def kernels_of(cuda, call):
    call()
    with cuda.recording(watch=True) as record:
        call()
    return [launch.kernel for launch in record.launches]


@pytest.mark.large_devices
@pytest.mark.parametrize(("m", "n"), [(1, 1), (1, 70_001), (3, 40), (33, 5000), (300, 301)])
def test_both_directions(m, n, cuda):
    A, matrix = fastjl.gaussian(m, n, seed=0), definitions.gaussian(m, n, 0)
    for count in range(1, FEW_POINTS + 1):
        X, Y = normal((count, n), "f"), normal((m, count), "f").T
        assert_close(A.apply(cuda.put(X)).get(), X @ matrix.T, np.linalg.norm(X))
        assert_close(A.H.apply(cuda.put(Y)).get(), Y @ matrix)


def test_only_many_points_go_to_cublas(cuda):
    A, x = fastjl.gaussian(8, 100, seed=0), cuda.put(normal((FEW_POINTS + 1, 100), "f"))
    assert kernels_of(cuda, lambda: A.apply(x[1:])) == ["dense_product"]
    assert "cuBLAS" in kernels_of(cuda, lambda: A.apply(x))


def test_a_graph_takes_many_points(cuda):
    for A in (fastjl.gaussian(40, 3000, seed=0), fastjl.block_sors(16, 5000, seed=0)):
        check_capture(cuda, A, 23)
        check_capture(cuda, A.H, 23)


def test_a_graph_generates_a_matrix_that_is_too_large_to_store(cuda, monkeypatch):
    monkeypatch.setattr(tables, "STORED_ENTRIES", 4000)
    monkeypatch.setattr(tables, "TILE_ENTRIES", 4000)
    check_capture(cuda, fastjl.gaussian(20, 700, seed=0), 6)


@pytest.mark.slow
@pytest.mark.large_devices
def test_the_papers_operator_takes_four_launches(cuda):
    E, X = fastjl.block_sors(256, 2**24, m1=256, seed=0), normal(2**24, "f")
    x = cuda.put(X)
    E.matvec(x)
    with cuda.recording() as record:
        result = E.matvec(x)
    launched = [launch.kernel for launch in record.launches]
    assert len(launched) <= 4 and "cuBLAS" not in launched
    assert_close(result.get(), E.matvec(X.astype(float)))
