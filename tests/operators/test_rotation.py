"""`rotation`, against its definition and against a uniformly random rotation."""

import ml_dtypes
import numpy as np
import pytest
from scipy.stats import chi2

import fastjl
from tests import definitions
from tests.cuda.test_capture import captured
from tests.support import assert_close, normal

# Stored; one window; three rounds, up to their limit; four rounds; several warps and subtiles.
LENGTHS = [1, 2, 63, 64, 65, 88, 89, 127, 768, 1031, 2048, 3584, 11008]


@pytest.mark.parametrize("n", LENGTHS)
def test_it_equals_the_definition_and_its_transpose_undoes_it(n, device):
    Q = fastjl.rotation(n, seed=3)
    for dtype in "fd":
        X = normal((5, n), dtype)
        Y = Q.apply(device.put(X))
        assert_close(device.get(Y), definitions.rotated(X, 3))
        assert_close(device.get(Q.T.apply(Y)), X)


def check_long_vectors(Q, definition, device):
    X = normal((2, Q.shape[1]), "F")
    expected = definition(X, Q.seed)
    assert_close(device.get(Q.apply(device.put(X))), expected)
    x = device.put(X.real.copy())
    assert_close(device.get(Q.apply(x)), expected.real)
    assert Q.apply(x, out=x) is x
    assert_close(device.get(x), expected.real)
    assert_close(device.get(Q.T.apply(x, out=x)), X.real)


@pytest.mark.parametrize("n", [16384, 16385, 2**16 + 9, 2**17, 250_007])
def test_long_vectors_also_in_place_and_complex(n, device):
    check_long_vectors(fastjl.rotation(n, seed=3), definitions.rotated, device)


def test_any_layout_and_type(device):
    Q, X = fastjl.rotation(200, seed=3), (9 * normal((37, 200))).round()
    expected = definitions.rotated(X, 3)
    assert_close(device.get(Q @ device.put(X.T.astype("f", order="C"))), expected.T)
    assert_close(device.get(Q.apply(device.view(X, lambda x: x[::-2]))), expected[::-2])
    for dtype in ["e", "b", *[ml_dtypes.bfloat16] * device.has_bfloat16]:
        assert_close(device.get(Q.apply(device.put(X.astype(dtype)))), expected)
    x = device.put(X)
    assert_close(device.get(Q.apply(x, out=x)), expected)
    assert_close(device.get(Q.T.apply(x, out=x)), X)


def test_it_is_orthogonal_at_every_small_length():
    for n in range(1, 270):
        matrix = fastjl.rotation(n, seed=n).to_dense()
        assert np.abs(matrix @ matrix.T - np.eye(n)).max() < 1e-14


def rotated_spikes(n, seeds):
    """Of shape (seeds, inputs, n): single spikes and pairs, in each part of the vector."""
    window, units = 1 << n.bit_length() - 1, np.eye(n, dtype="f")
    pairs = [
        (units[0] + units[j]) / np.sqrt(np.float32(2)) for j in (1, window // 2, window % n or 3)
    ]
    X = np.array([units[0], units[n // 2], units[-1], *pairs])
    return np.array([fastjl.rotation(n, seed=seed).apply(X) for seed in range(seeds)])


@pytest.mark.parametrize("n", [20, 128, 129, 176, 192, 255])
def test_spikes_become_like_gaussian_vectors(n):
    Y = rotated_spikes(n, 3000)

    def error(points):
        step = np.abs(points).max(axis=-1, keepdims=True) / 7
        return np.sqrt(np.square(np.round(points / step) * step - points).sum(-1).mean(0))

    uniform = normal((20000, n))
    uniform /= np.linalg.norm(uniform, axis=1, keepdims=True)
    assert np.abs(error(Y) / error(uniform) - 1).max() < 0.05
    m = n // 4
    for kept in (slice(m), slice(-m, None), slice(0, 4 * m, 4)):
        squares = np.square(Y[..., kept]).sum(-1) * n / m
        assert np.abs(squares.mean(0) - 1).max() < 5 * np.sqrt(2 / m / len(Y))
        low, high = chi2.ppf([0.02, 0.98], m) / m
        assert ((squares < low) | (squares > high)).mean(0).max() < 0.04  # a Gaussian matrix's


@pytest.mark.parametrize("n", [64, 769, 16384])
def test_one_launch_also_in_a_graph(n, cuda):
    Q, X = fastjl.rotation(n, seed=0), normal((9, n), "f")
    x = cuda.put(X)
    out = Q.apply(x)
    with cuda.recording(watch=True) as record:
        Q.apply(x)
    assert [launch.kernel for launch in record.launches] == ["rotate" if n % 2 else "rotate_chunks"]
    out.fill(0)
    graph, stream, _ = captured(cuda.xp, lambda: Q.apply(x, out=out))
    graph.launch(stream)
    stream.synchronize()
    assert_close(out.get(), Q.apply(X))


def test_lengths_that_share_a_kernel_but_not_its_shared_memory(cuda):
    operators = [fastjl.rotation(n, seed=0) for n in (14335, 14320)]
    for Q in operators * 2:
        X = normal((1, Q.shape[1]), "f")
        assert_close(Q.apply(cuda.put(X)).get(), Q.apply(X))


@pytest.mark.parametrize(
    ("n", "error"), [(0, ValueError), (2**30 + 1, ValueError), (7.0, TypeError)]
)
def test_a_bad_length_is_named(n, error):
    with pytest.raises(error, match="n must"):
        fastjl.rotation(n)
