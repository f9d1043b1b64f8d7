"""What only a real GPU can show. `pytest --gpu` runs these."""

from functools import partial

import numpy as np
import pytest

import fastjl
from tests.support import assert_close

pytestmark = [pytest.mark.gpu, pytest.mark.hardware_only]


@pytest.mark.parametrize("make", [fastjl.sors, fastjl.sketch, partial(fastjl.sors, basis="dct")])
@pytest.mark.parametrize("n", [2**20, 2049 * 2**20])
def test_more_than_2_to_the_31_elements(n, make):
    import cupy

    flat, tail = cupy.zeros(2049 * 2**20, np.int8), (np.arange(1000) % 127).astype(np.int8)
    flat[-1000:] = cupy.asarray(tail)
    A = make(32, n, seed=0)
    assert_close(A.apply(flat.reshape(-1, n))[-1].get(), A.columns(n - 1000, n) @ tail)
