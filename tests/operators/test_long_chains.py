"""Sums and products of very many operators."""

import operator
import pickle
from functools import reduce

import numpy as np
import pytest

import fastjl
from tests import definitions
from tests.support import assert_close, normal

X = normal((3, 30))


def test_sum_starts_from_zero():
    A = fastjl.sors(4, 30, seed=0)
    assert_close(sum([A, A]).apply(X), 2 * X @ definitions.sors(4, 30, 0).T)
    assert A + 0 is A and 0.0 + A is A
    with pytest.raises(TypeError, match="take an operator"):
        sum([A], 1)


@pytest.mark.parametrize("add", [operator.add, lambda total, A: A + total], ids=["left", "right"])
def test_a_sum_of_600(add):
    total = reduce(add, (fastjl.sors(4, 30, seed=seed) for seed in range(600)))
    matrix = sum(definitions.sors(4, 30, seed) for seed in range(600))
    assert_close(total.apply(X), X @ matrix.T)
    assert_close(pickle.loads(pickle.dumps(total)).T.to_dense(), matrix.T)
    assert_close(total.columns(3, 9).to_dense(), matrix[:, 3:9])
    assert repr(total).count("sors") == 600


def test_a_product_of_600_keeps_its_order(tmp_path):
    options = {"basis": "dct", "padded_size": 30}
    factors = [fastjl.sors(30, 30, seed=seed, **options) for seed in range(600)]
    matrices = [definitions.sors(30, 30, seed, **options) for seed in range(600)]
    np.testing.assert_allclose(
        reduce(operator.matmul, factors).to_dense(), reduce(np.matmul, matrices), atol=1e-11
    )
    (shorter := reduce(operator.matmul, factors[:200])).save(tmp_path / "A.json")
    assert repr(fastjl.load(tmp_path / "A.json")) == repr(shorter)
