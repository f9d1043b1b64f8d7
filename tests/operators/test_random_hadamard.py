"""`random_hadamard`, against its definition."""

import ml_dtypes
import numpy as np
import pytest

import fastjl
from tests import definitions
from tests.operators.test_rotation import check_long_vectors
from tests.support import assert_close, normal

# Blocks shorter than a vector; each Hadamard order; Hartley orders; blocks of several subtiles.
LENGTHS = [1, 2, 6, 12, 80, 255, 64, 576, 768, 896, 1408, 2040, 4096]
MODEL_LENGTHS = [96, 1600, 4544, 5120, 11008, 14336, 16384, 28672, 29568]


@pytest.mark.parametrize(
    "n", LENGTHS + [pytest.param(n, marks=pytest.mark.slow) for n in MODEL_LENGTHS]
)
def test_it_equals_the_definition_and_its_transpose_undoes_it(n, device):
    Q = fastjl.random_hadamard(n, seed=3)
    for dtype in "fd":
        X = normal((19 if n < 1000 else 3, n), dtype)
        Y = Q.apply(device.put(X))
        assert_close(device.get(Y), definitions.spread(X, 3))
        assert_close(device.get(Q.T.apply(Y)), X)


@pytest.mark.parametrize("n", [3 * 2**15, 2**18, 67 * 2**11])
def test_long_vectors_also_in_place_and_complex(n, device):
    check_long_vectors(fastjl.random_hadamard(n, seed=3), definitions.spread, device)


@pytest.mark.parametrize("n", [40, 192, 256])
def test_any_layout_and_type(n, device):
    Q, X = fastjl.random_hadamard(n, seed=3), (9 * normal((37, n))).round()
    expected = definitions.spread(X, 3)
    assert_close(device.get(Q @ device.put(X.T.astype("f", order="C"))), expected.T)
    assert_close(device.get(Q.apply(device.view(X, lambda x: x[::-2]))), expected[::-2])
    for dtype in ["e", "b", *[ml_dtypes.bfloat16] * device.has_bfloat16]:
        assert_close(device.get(Q.apply(device.put(X.astype(dtype)))), expected)
    x = device.put(X)
    assert_close(device.get(Q.apply(x, out=x)), expected)
    assert_close(device.get(Q.T.apply(x, out=x)), X)


@pytest.mark.parametrize("n", [20, 768])
def test_nan_and_infinity_stay_in_their_own_point(n, device):
    X = normal((6, n), "f")
    X[1, -1], X[5, 0] = np.nan, np.inf
    Y = device.get(fastjl.random_hadamard(n, seed=3).apply(device.put(X)))
    assert not np.isfinite(Y[[1, 5]]).any()
    assert_close(Y[[0, 2, 3, 4]], definitions.spread(X[[0, 2, 3, 4]], 3))


def test_every_odd_part_is_orthogonal_and_keeps_spikes_flat():
    for n in [*range(1, 256, 2), *range(4, 4 * 48, 8), 255 * 4]:
        matrix = fastjl.random_hadamard(n, seed=n).to_dense()
        assert np.abs(matrix @ matrix.T - np.eye(n)).max() < 1e-14
        is_hadamard = n in (1, 4, 12, 20, 28, 36)
        assert np.abs(matrix).max() * np.sqrt(n) < (1 if is_hadamard else np.sqrt(2)) + 1e-12


@pytest.mark.parametrize(
    ("n", "error", "message"),
    [
        (257, ValueError, "odd part 257.*fastjl.rotation"),
        (13696 * 3, ValueError, "odd part 321.*fastjl.rotation"),
        (0, ValueError, "n must"),
        (2**31, ValueError, "n must"),
        (8.0, TypeError, "n must"),
    ],
)
def test_a_bad_length_is_named(n, error, message):
    with pytest.raises(error, match=message):
        fastjl.random_hadamard(n)
