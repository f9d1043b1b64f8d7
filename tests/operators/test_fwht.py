import numpy as np
import pytest
import scipy.linalg

import fastjl
from tests.operators.test_sors import transform
from tests.support import assert_close, normal


def test_known_values(device):
    x = device.put(np.array([1, 0, 1, 0, 0, 1, 1, 0]))
    assert device.get(fastjl.fwht(x, norm="backward")).tolist() == [4, 2, 0, -2, 0, 2, 0, 2]


@pytest.mark.many_variants
@pytest.mark.parametrize("dtype", "fd")
def test_every_length_in_and_out_of_place(device, dtype):
    for level in range(18 if device.name == "numpy" else 21 if device.name == "virtual" else 23):
        X = normal((3 if level < 17 else 1, 2**level), dtype)
        x, expected = device.put(X), transform("hadamard", X.astype(float))
        assert_close(device.get(fastjl.fwht(x)), expected)
        assert np.array_equal(device.get(x), X)
        assert fastjl.fwht(x, out=x) is x
        assert_close(device.get(x), expected)


@pytest.mark.parametrize(
    ("norm", "scale"), [("ortho", 1 / 8), ("backward", 1), (None, 1), ("forward", 1 / 64)]
)
def test_norms_types_and_axes(device, norm, scale):
    matrix = scipy.linalg.hadamard(64) * scale
    for dtype in "fDeB":
        X = (9 * abs(normal((2, 64, 20)))).astype(dtype) * (1 + 2j if dtype == "D" else 1)
        assert_close(device.get(fastjl.fwht(device.put(X), 1, norm=norm)), matrix @ X.astype("D"))


def test_in_place_on_views_and_complex_arrays(device):
    X = normal((64, 64), complex)
    matrix = scipy.linalg.hadamard(64) / 8
    for view, axis in [(lambda x: x, -1), (lambda x: x, 0), (lambda x: x.real[::-1], -1)]:
        x = view(device.put(X))
        fastjl.fwht(x, axis, out=x)
        assert_close(device.get(x), matrix @ view(X) if axis == 0 else view(X) @ matrix)
    flat = device.put(X.real.ravel())
    assert_close(device.get(fastjl.fwht(flat[:64], out=flat[8:72])), matrix @ X.real[0])


def test_refusals():
    for length in (3, 12, 1000):
        with pytest.raises(ValueError, match=f"power of two, got {length}"):
            fastjl.fwht(np.ones(length))
    with pytest.raises(ValueError, match="length must be at least 1"):
        fastjl.fwht(np.ones(0))
    with pytest.raises(ValueError, match="norm must be one of"):
        fastjl.fwht(np.ones(4), norm="unit")
    integers, frozen = np.ones(4, int), np.broadcast_to(np.ones(4), 4)
    with pytest.raises(TypeError, match="out has dtype int64"):
        fastjl.fwht(integers, out=integers)
    with pytest.raises(ValueError, match="read-only"):
        fastjl.fwht(frozen, out=frozen)
    assert fastjl.fwht(np.ones((0, 4))).shape == (0, 4)
