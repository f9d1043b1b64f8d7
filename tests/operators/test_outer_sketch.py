"""`outer_sketch` and `apply_outer`, against the dense definition and the variance's formula."""

import pickle

import ml_dtypes
import numpy as np
import pytest
import scipy.sparse

import fastjl
from tests import definitions
from tests.cuda.test_capture import captured
from tests.support import assert_close, normal, peak_growth


def formed(left, right):
    products = np.einsum("...ti,...tj->...ij", left.astype(complex), right.astype(complex))
    return products.reshape(*left.shape[:-2], left.shape[-1] * right.shape[-1])


SIZES = [
    (1, (1, 1), None),
    (5, (3, 2), None),
    (64, (70, 9), None),
    (100, (1, 150), None),
    (256, (40, 33), 16),
    (300, (3, 600), 64),
    (512, (300, 5), 50),
    (1024, (35, 34), 10**6),
    (2048, (7, 520), None),
    (4096, (17, 18), None),
]


@pytest.mark.parametrize(("m", "sides", "width"), SIZES, ids=str)
def test_any_size_equals_the_definition(m, sides, width, device):
    A, matrix = (lib.outer_sketch(m, sides, width=width, seed=3) for lib in (fastjl, definitions))
    for dtype in "fd":
        left, right = (normal((2, 3, side), dtype, seed=side) for side in sides)
        expected, Y = formed(left, right) @ matrix.T, normal((2, m), dtype)
        assert_close(device.get(A.apply_outer(device.put(left), device.put(right))), expected)
        assert_close(
            device.get(A.apply(device.put(formed(left, right).real.astype(dtype)))), expected
        )
        assert_close(device.get(A.H.apply(device.put(Y))), Y @ matrix)


A, MATRIX = (lib.outer_sketch(100, (20, 15), seed=0) for lib in (fastjl, definitions))


@pytest.mark.parametrize("leading", [(4,), (0,), (2, 3, 1), (0, 4), (2, 0), (3, 300)], ids=str)
def test_any_batch_and_number_of_terms(leading, device, monkeypatch):
    left, right = normal((*leading, 20), "f"), normal((*leading, 15), "f", seed=1)
    backend = fastjl.backends.backend_for(device.put(left))
    for chunk in (backend.chunk_elements, 30_000):
        monkeypatch.setattr(backend, "chunk_elements", chunk)
        result = A.apply_outer(device.put(left), device.put(right))
        assert_close(device.get(result), formed(left, right) @ MATRIX.T)


@pytest.mark.parametrize(
    ("first", "second", "result"),
    [
        ("e", "e", "f"),
        (ml_dtypes.bfloat16, "f", "f"),
        ("B", "f", "f"),
        ("i", "?", "d"),
        ("F", "f", "F"),
        ("D", "F", "D"),
    ],
)
def test_types(first, second, result, device):
    if first is ml_dtypes.bfloat16 and not device.has_bfloat16:
        pytest.skip("this CuPy has no bfloat16")
    left = (
        (200 * normal((2, 9, 20), first if first in ("F", "D") else "d"))
        .astype(first if first != "B" else "i")
        .astype(first)
    )
    right = (200 * normal((2, 9, 15), second if second == "F" else "d", seed=1)).astype(second)
    embedded = device.get(A.apply_outer(device.put(left), device.put(right)))
    assert embedded.dtype == result  # in float16, the sums would overflow
    assert_close(embedded, formed(left, right) @ MATRIX.T)


def test_strides_out_and_dtype(device):
    X = normal((9, 3, 200), "f")
    x = device.put(X).swapaxes(0, 1)
    left, right, expected = (
        x[..., :40:2],
        x[..., 5:20],
        A.apply(formed(X[..., :40:2].swapaxes(0, 1), X[..., 5:20].swapaxes(0, 1))),
    )
    assert_close(precise := device.get(A.apply_outer(left, right, dtype="d")), expected)
    rounded = device.get(A.apply_outer(left, right, dtype="e"))
    assert (precise.dtype, rounded.dtype) == ("d", "e")
    np.testing.assert_allclose(rounded, precise, rtol=1e-3, atol=1e-4)
    out = x[:, 0, ::2]
    assert A.apply_outer(left, right, out=out) is out
    assert_close(device.get(out), expected)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: fastjl.outer_sketch(4, 100), TypeError, r"\(rows, columns\)"),
        (lambda: fastjl.outer_sketch(4, (0, 3)), ValueError, "rows must be at least 1"),
        (lambda: fastjl.outer_sketch(4, (3, 3), width=2.5), TypeError, "width must be an integer"),
        (lambda: A.apply_outer(np.ones((2, 15)), np.ones((2, 20))), ValueError, r"\(..., T, 20\)"),
        (lambda: A.apply_outer(np.ones((2, 20)), np.ones((3, 15))), ValueError, "same leading"),
        (lambda: A.apply_outer(np.ones(20), np.ones(15)), ValueError, r"\(..., T, 20\)"),
        (lambda: A.apply_outer(scipy.sparse.eye(20), np.ones((20, 15))), TypeError, "dense"),
        (
            lambda: A.apply_outer([[1] * 20], [[1] * 15], out=np.ones(9)),
            ValueError,
            "out has shape",
        ),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_it_is_restored_with_its_own_members(tmp_path):
    B = fastjl.outer_sketch(300, (20, 15), width=40, seed=7)
    B.save(tmp_path / "B.json")
    for twin in (
        fastjl.load(tmp_path / "B.json"),
        pickle.loads(pickle.dumps(B)),
        eval(f"fastjl.{B}"),
    ):
        assert (twin.sides, twin.width) == ((20, 15), 64)
        assert np.array_equal(
            twin.apply_outer(np.eye(20), np.eye(20, 15)), B @ np.eye(20, 15).ravel()
        )


@pytest.mark.parametrize(("m", "width"), [(1024, 64), (1024, 256), (768, 256)])
def test_the_mean_and_variance_at_rank_one(m, width):
    left, right = (x / np.linalg.norm(x) for x in (normal((1, 9000), seed=i) for i in (0, 1)))
    operators = (fastjl.outer_sketch(m, (9000, 9000), width=width, seed=i) for i in range(600))
    squares = np.array([np.sum(B.apply_outer(left, right) ** 2) for B in operators])
    variance = (1 + 2 / width) ** 2 * (1 + 4 / 1024) - 1
    assert abs(squares.mean() - 1) < 4 * np.sqrt(variance / 600)
    assert 0.75 < squares.var() / variance < 1.3  # four standard errors


def test_a_side_within_the_width_loses_nothing():
    for m, sides in [(4096, (2, 2048)), (4096, (300, 8)), (128, (1, 100))]:
        matrix = fastjl.outer_sketch(m, sides, seed=0).to_dense()
        np.testing.assert_allclose(matrix.T @ matrix, np.eye(matrix.shape[1]), atol=1e-13)


def test_no_memory_of_the_matrixs_size():
    setup = "left, right = np.ones((2, 8, 512, 2**14), 'f')"
    work = "fastjl.outer_sketch(2**15, (2**14, 2**14)).apply_outer(left, right)"
    assert peak_growth(setup, work) < 32 * 2**20  # each of the eight matrices has 1 GB


def test_a_few_launches_whatever_the_batch_also_in_a_graph(cuda):
    B, cupy = fastjl.outer_sketch(2048, (600, 700), seed=0), cuda.xp
    for batch in (1, 7):
        factors = [normal((batch, 3, side), "f") for side in B.sides]
        left, right = map(cuda.put, factors)
        out = B.apply_outer(left, right)
        with cuda.recording(watch=True) as record:
            B.apply_outer(left, right)
        assert len(record.launches) <= 5 and not record.calls["host copy"]
    out.fill(0)
    graph, stream, _ = captured(cupy, lambda: B.apply_outer(left, right, out=out))
    graph.launch(stream)
    stream.synchronize()
    assert_close(out.get(), B.apply_outer(*factors))
