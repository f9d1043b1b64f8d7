"""What every operator must do, on every back end."""

import copy
import pickle

import ml_dtypes
import numpy as np
import pytest

import fastjl
from tests.factories import every_operator
from tests.support import assert_close, normal

pytestmark = every_operator
PRECISIONS = (np.float32, np.float64, np.complex64, np.complex128)


def test_equals_its_definition_in_both_directions(factory, device):
    for m, n in [(1, 1), (1, 2), (3, 3), (5, 12), (100, 100), (17, 768), (64, 1000)]:
        if n < factory.smallest_n:
            continue
        A, matrix = factory.make(m, n)
        assert A.shape == matrix.shape
        assert A.dtype == matrix.dtype
        for dtype in PRECISIONS:
            X, Y = normal((3, n), dtype), normal((3, A.shape[0]), dtype)
            forward, adjoint = (
                device.get(r) for r in (A.apply(device.put(X)), A.H.apply(device.put(Y)))
            )
            assert (
                forward.dtype
                == adjoint.dtype
                == np.result_type(dtype, "F" if A.dtype == complex else "f")
            )
            assert_close(forward, X @ matrix.T)
            assert_close(adjoint, Y @ matrix.conj())


def test_dot_product_identity(factory, device):
    A, _ = factory.make()
    x, y = normal(A.shape[1], complex), normal(A.shape[0], complex, seed=1)
    left = np.vdot(y, device.get(A.matvec(device.put(x))))
    right = np.vdot(device.get(A.rmatvec(device.put(y))), x)
    assert abs(left - right) <= 1e-13 * np.linalg.norm(x) * np.linalg.norm(y)


def test_members_mean_what_they_do_for_a_matrix(factory, device):
    A, matrix = factory.make()
    m, n = A.shape
    X, Y = normal((n, 4), complex), normal((m, 4), complex)
    x, y = device.put(X), device.put(Y)
    stack = normal((2, n, 3))
    for result, expected in [
        (A.matvec(x[:, 0]), matrix @ X[:, 0]),
        (A.matvec(x[:, :1]), matrix @ X[:, :1]),
        (A.matmat(x), matrix @ X),
        (A.rmatvec(y[:, 0]), matrix.conj().T @ Y[:, 0]),
        (A.rmatvec(y[:, :1]), matrix.conj().T @ Y[:, :1]),
        (A.rmatmat(y), matrix.conj().T @ Y),
        (A @ x, matrix @ X),
        (A @ x[:, 1], matrix @ X[:, 1]),
        (A @ device.put(stack), matrix @ stack),
        (x.T @ A.T, X.T @ matrix.T),
        (y.T @ A, Y.T @ matrix),
        (A.T @ y, matrix.T @ Y),
        (A.T.H @ x, matrix.conj() @ X),
        (A.H.H @ x, matrix @ X),
        ((np.float64(2.5) * A) @ x, 2.5 * matrix @ X),
        ((-A * 2j).H @ y, 2j * matrix.conj().T @ Y),
        ((A.H @ A) @ x, matrix.conj().T @ matrix @ X),
    ]:
        assert_close(device.get(result), expected)


def test_to_dense(factory, kernel):
    A, matrix = factory.make()
    assert_close(A.to_dense(), matrix)
    assert_close(A.H.to_dense(), matrix.conj().T)


def test_columns_are_slices(factory, device):
    A, matrix = factory.make()
    X, Y = normal((2, 300)), normal((2, A.shape[0]))
    total = 0
    for start, stop in [(0, 1), (1, 67), (67, 128), (128, 299), (299, 300)]:
        part = A.columns(start, stop)
        total = total + device.get(part.apply(device.put(X[:, start:stop])))
        assert_close(device.get(part.H.apply(device.put(Y))), Y @ matrix[:, start:stop].conj(), 1)
    assert_close(total, X @ matrix.T)
    nested = A.columns(30, 280).columns(45, 200)
    assert_close(device.get(nested.apply(device.put(X[:, :155]))), X[:, :155] @ matrix[:, 75:230].T)


def test_every_input_type(factory, device):
    A, matrix = factory.make()
    large = 1e6 * np.sign(normal((2, 300), np.float32))
    halves = normal((2, 300)) * 10.0 ** np.arange(-7, 3).repeat(30)
    sixteen_bits = [np.float16, ml_dtypes.bfloat16] if device.has_bfloat16 else [np.float16]
    cases = [(large, "f"), *((halves.astype(dtype), "f") for dtype in sixteen_bits)]
    cases += [(np.full((2, 300), np.iinfo(code).max, code), "d") for code in "bBhHiIqQ"]
    cases += [((30 * normal((2, 300))).astype(code), "d") for code in "bhiq"] + [(large > 0, "d")]
    for X, precision in cases:
        result = device.get(A.apply(device.put(X)))
        assert result.real.dtype == precision
        assert_close(result, X.astype(float) @ matrix.T)
    for dtype in sixteen_bits:
        Y = normal((2, A.shape[0])).astype(dtype)
        assert_close(device.get(A.H.apply(device.put(Y))), Y.astype(float) @ matrix.conj())


def test_dtype_sets_the_precision(factory, device):
    A, matrix = factory.make()
    for given, wanted in [("d", "f"), ("f", "d"), ("B", "f"), ("D", "f"), ("f", "D")]:
        X = (9 * abs(normal((2, 300)))).astype(given)
        result = device.get(A.apply(device.put(X), dtype=wanted))
        is_complex = "D" in (given, wanted, A.dtype.char)
        assert result.dtype == (wanted.upper() if is_complex else wanted)
        assert_close(result, X @ matrix.T)


def test_any_view(factory, device):
    A, matrix = factory.make()
    wide, tall, Z = normal((5, 700), "f"), normal((300, 21), "f"), normal((3, 300), "F")
    cube = normal((3, 300, 4))
    for base, view in [
        (wide, lambda x: x[:, :300]),
        (wide, lambda x: x[::-2, 1:601:2]),
        (wide, lambda x: x[0, :300][::-1]),
        (tall, lambda x: x.T),
        (tall.astype("e"), lambda x: x.T[::-1]),
        (Z, lambda z: z.real),
        (Z, lambda z: z.imag),
    ]:
        assert_close(device.get(A.apply(device.view(base, view))), view(base) @ matrix.T)
    broadcast = device.xp.broadcast_to(device.put(wide[0, :300]), (20, 300))
    assert_close(device.get(A.apply(broadcast)), np.tile(matrix @ wide[0, :300], (20, 1)))
    assert_close(device.get(A.apply(device.put(cube), axis=1)), matrix @ cube)


def test_byte_order_alignment_and_memory_maps(factory, kernel, tmp_path):
    A, matrix = factory.make()
    for code in ("f4", "f8", "f2", "i2", "u4", "c8"):
        X = (50 * abs(normal((17, 300)))).astype(code)
        unaligned = np.frombuffer(b"\0" + X.tobytes(), X.dtype, offset=1).reshape(X.shape)
        np.save(tmp_path / f"{code}.npy", X)
        mapped = np.load(tmp_path / f"{code}.npy", mmap_mode="r")
        for variant in (X.astype(">" + code), X.astype(">" + code, order="F"), unaligned, mapped):
            assert_close(kernel.get(A.apply(variant)), X @ matrix.T)


def test_each_row_is_independent_of_its_batch(factory, device):
    A, matrix = factory.make(8, 40)
    X = normal((8193, 40), np.float32)
    expected = X @ matrix.T
    for count in [*range(1, 18), 8193]:
        assert_close(device.get(A.apply(device.put(X[:count]))), expected[:count])


def test_non_finite_values_stay_in_their_row(factory, device):
    A, matrix = factory.make()
    X = normal((19, 300), np.float32)
    X[1, 7], X[3, 299] = np.nan, np.inf
    clean = np.isfinite(X).all(axis=1)
    for order in "CF":
        result = device.get(A.apply(device.put(np.array(X, order=order))))
        assert np.isfinite(result).all(axis=1).tolist() == clean.tolist()
        assert_close(result[clean], X[clean] @ matrix.T)


def test_out_may_be_strided_or_overlap_the_input(factory, device):
    A, matrix = factory.make()
    m, dtype = A.shape[0], A.dtype
    X = normal((4, 300), dtype)
    room = device.put(np.zeros((4, 2 * m), dtype))
    for out in (
        device.put(np.zeros((4, m), dtype)),
        device.put(np.zeros((m, 4), dtype)).T,
        room[:, ::2],
    ):
        assert A.apply(device.put(X), out=out) is out
        assert_close(device.get(out), X @ matrix.T)
    assert not device.get(room[:, 1::2]).any()
    for overlapping in (lambda x: x[:, :m], lambda x: x.reshape(-1)[: 4 * m].reshape(4, m)):
        x = device.put(X)
        assert_close(device.get(A.apply(x, out=overlapping(x))), X @ matrix.T)


def test_the_order_of_an_embedding_of_a_matrix(factory, device):
    """An array's is kept. A tensor's vectors, which here are columns, are always contiguous."""
    A, matrix = factory.make()
    M = normal((300, 5), "f")
    for order in "CF":
        result = A @ device.put(np.asarray(M, order=order))
        if device.keeps_order:
            found = result.flags.c_contiguous, result.flags.f_contiguous
            assert found == (order == "C", order == "F")
        else:
            assert result.T.is_contiguous() and not result.is_contiguous()
        assert_close(device.get(result), matrix @ M)


def test_calls_leave_inputs_and_earlier_results_alone(factory, device):
    A, _ = factory.make()
    for operator in (A, A.H):
        X = normal((3, operator.shape[1]), A.dtype)
        x = device.put(X)
        first = operator.apply(x)
        kept = device.get(first).copy()
        operator.apply(device.put(X + 1))
        assert np.array_equal(device.get(x), X)
        assert np.array_equal(device.get(first), kept)
        assert np.array_equal(device.get(operator.apply(x)), kept)


def test_empty_batches(factory, device):
    A, _ = factory.make()
    m, n = A.shape
    assert device.get(A.apply(device.put(np.empty((0, n))))).shape == (0, m)
    assert device.get(A.apply(device.put(np.empty((2, 0, n))))).shape == (2, 0, m)
    assert device.get(A.rmatmat(device.put(np.empty((m, 0))))).shape == (n, 0)


def test_pickles_and_saved_files_give_the_same_bits(factory, device, tmp_path):
    A, _ = factory.make()
    x = device.put(normal(300))
    expected = device.get(A.matvec(x))
    twins = [pickle.loads(pickle.dumps(A)), copy.deepcopy(A)]
    if factory.can_save:
        assert len(pickle.dumps(A)) < 1000
        A.save(tmp_path / "operator.json")
        twins.append(fastjl.load(tmp_path / "operator.json"))
    else:
        with pytest.raises(TypeError, match="pickle it instead"):
            A.save(tmp_path / "operator.json")
        assert not list(tmp_path.iterdir())
    for twin in twins:
        assert (type(twin), twin.seed) == (type(A), A.seed)
        assert np.array_equal(device.get(twin.matvec(x)), expected)


def test_is_immutable(factory):
    A, _ = factory.make()
    for name in ("shape", "seed", "dtype", "anything"):
        with pytest.raises(AttributeError, match="immutable"):
            setattr(A, name, 1)
    with pytest.raises(AttributeError, match="immutable"):
        del A.shape
