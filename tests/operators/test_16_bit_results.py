"""A float16 or bfloat16 result is summed in float32 and rounded once."""

import ml_dtypes
import numpy as np
import pytest
import scipy.sparse

import fastjl
from fastjl.backends import backend_for
from tests.factories import every_operator
from tests.support import normal, peak_growth

both_types = pytest.mark.parametrize("dtype", [np.float16, ml_dtypes.bfloat16])


def assert_same_bits(result, expected):
    assert result.dtype == expected.dtype
    assert np.array_equal(result.view(np.uint16), expected.view(np.uint16))


def needs(dtype, device):
    if dtype is not np.float16 and not device.has_bfloat16:
        pytest.skip("CuPy has bfloat16 from version 14")


@every_operator
@both_types
def test_every_operator(factory, dtype):
    (A, _), X = factory.make(), normal((3, 300)).astype(dtype)
    if A.dtype.kind == "c":
        with pytest.raises(TypeError, match="the result is complex"):
            A.apply(X, dtype=dtype)
    else:
        assert A.apply(X).dtype == np.float32
        assert_same_bits(A.apply(X, dtype=dtype), A.apply(X).astype(dtype))


@both_types
def test_dtype_or_out_asks_for_it(dtype, device):
    needs(dtype, device)
    A, x = fastjl.sketch(20, 300, seed=0), device.put(normal((300, 3)))
    expected = device.get(A.apply(x, 0, dtype="f")).astype(dtype)
    for _ in range(2):
        assert_same_bits(device.get(A.apply(x, 0, dtype=dtype)), expected)
        out = device.xp.empty((20, 3), dtype)
        assert A.apply(x, 0, out=out) is out
        assert_same_bits(device.get(out), expected)
    with pytest.raises(TypeError, match="out has dtype"):
        A.apply(x, 0, out=out, dtype="f")


@both_types
@pytest.mark.parametrize("shift", [0, 1, -1])
def test_fwht_in_place_or_overlapping(dtype, shift, device, monkeypatch):
    needs(dtype, device)
    room = device.put(normal((7, 64)).astype(dtype))
    x, out = room[1:6], room[1 + shift : 6 + shift]
    expected = device.get(fastjl.fwht(x)).astype(dtype)
    monkeypatch.setattr(backend_for(x), "chunk_elements", 128)
    assert_same_bits(device.get(fastjl.fwht(x, out=out)), expected)


def test_overflow_gives_infinity_and_cancelling_sums_do_not():
    x = np.array([60000, 60000, 60000, -60000], "e")
    assert fastjl.fwht(x, out=np.empty(4, "e")).tolist() == [60000, 60000, 60000, -60000]
    assert np.isinf(fastjl.fwht(x, norm="backward", out=x)).all()


def test_sparse_input():
    A, X = fastjl.sketch(20, 300, seed=0), scipy.sparse.eye(5, 300, format="csr")
    assert_same_bits(A.apply(X, dtype="e"), A.apply(X, dtype="f").astype("e"))


def test_in_place_holds_only_a_few_rows_in_float32():
    assert peak_growth("X = np.ones((64, 2**19), 'e')", "fastjl.fwht(X, out=X)") < 32 * 2**20
