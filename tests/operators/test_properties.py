"""Random combinations of operator, shape, type, strides, axis, out and threads."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastjl
from tests.factories import FACTORIES
from tests.support import assert_close, normal


@pytest.mark.many_variants
@settings(max_examples=250)
@given(data=st.data())
def test_apply_equals_the_dense_definition(device, data):
    draw = data.draw
    factory = draw(st.sampled_from(FACTORIES))
    n = draw(st.integers(factory.smallest_n, 140))
    A, matrix = factory.make(draw(st.integers(1, n)), n, draw(st.integers(0, 2**128 - 1)))
    if draw(st.booleans()):
        start = draw(st.integers(0, n - 1))
        stop = draw(st.integers(start + 1, n))
        A, matrix = A.columns(start, stop), matrix[:, start:stop]
    if draw(st.booleans()):
        A, matrix = A.H, matrix.conj().T

    shape = draw(st.lists(st.sampled_from([0, 1, 2, 3, 9, 18]), max_size=2))
    axis = draw(st.integers(0, len(shape)))
    shape.insert(axis, A.shape[1])
    steps = [draw(st.sampled_from([1, 1, -1, 2, -3])) for _ in shape]
    dtype = draw(st.sampled_from("fdFDehB"))
    stored = normal([length * abs(step) for length, step in zip(shape, steps, strict=True)], "D")
    stored = (stored if dtype in "FD" else abs(9 * stored)).astype(
        dtype, draw(st.sampled_from("CF"))
    )
    view = tuple(slice(None, None, step) for step in steps)
    X = stored[view].astype(complex)
    expected = np.moveaxis(np.moveaxis(X, axis, -1) @ matrix.T, -1, axis)

    fastjl.set_num_threads(draw(st.integers(1, 7)))
    x = device.put(stored)[view]
    result = device.get(A.apply(x, axis - draw(st.sampled_from([0, len(shape)]))))
    assert_close(result, expected, scale=np.linalg.norm(X))  # a lone output may cancel
    out = device.put(np.zeros(result.shape, result.dtype, draw(st.sampled_from("CF"))))
    assert np.array_equal(device.get(A.apply(x, axis, out=out)), result)
