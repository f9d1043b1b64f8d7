"""A small, seeded version of the benchmarks that hold `sketch` against a Gaussian matrix."""

from functools import partial

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import binom

import fastjl
from benchmarks import failure_rates, subspaces
from benchmarks.point_sets import FEW, MANY, hard_sets
from fastjl.streams import Stream
from tests import definitions
from tests.support import normal


def most_failures(make, m, eps, sets, seeds):
    records = failure_rates.failures({"": make}, m, eps, sets, seeds)
    return max(record["failures"] for record in records)


def allowed(seeds, sets):
    """A rate of 1% on every set stays within this 999 times in 1000."""
    return binom.isf(0.001 / len(sets), seeds, 0.01)


@pytest.mark.parametrize("m", [16, 65, 255, 256, 257])
def test_failures_on_spikes_and_photographs(m):
    sets = failure_rates.with_points(FEW, hard_sets(64))
    eps = failure_rates.eps_at(m, FEW)
    assert most_failures(fastjl.sketch, m, eps, sets, 100) <= allowed(100, sets)


def test_the_same_trial_catches_sors():
    sets = failure_rates.with_points(FEW, hard_sets(64))
    eps = failure_rates.eps_at(256, FEW)
    assert most_failures(fastjl.sors, 256, eps, sets, 100) > allowed(100, sets)


def test_one_hot_points_and_text_at_a_small_eps():
    sets, m = failure_rates.with_points(MANY, hard_sets(80)), fastjl.min_dim(MANY, 0.1)
    assert most_failures(fastjl.sketch, m, 0.1, sets, 10) <= allowed(10, sets)
    assert most_failures(partial(fastjl.sparse_sign, nnz=8), m, 0.1, sets, 10) > allowed(10, sets)


@pytest.mark.parametrize(("m", "seeds"), [(127, 10), (128, 10), (129, 10), (256, 5), (1025, 1)])
def test_no_subspace_is_squeezed(m, seeds):
    for case, basis in subspaces.bases(m // 2, 128):
        gram = basis @ basis.T
        assert abs(gram - np.eye(m // 2)).max() < 1e-5
        for seed in range(seeds):
            embedded = fastjl.sketch(m, 128**2, seed=seed).apply(basis)
            assert subspaces.least_singular_value(embedded) >= 0.2, (case, seed)


def test_four_rows_whose_places_cancel_do_not_split_a_patch():
    """H maps their sums and differences to four separate sets of rows, which bands must mix."""
    index, least = np.arange(64), []
    patch = np.arange(1024) == (index // 16 * 128 + index % 16)[:, None]
    for seed in range(3000):
        places = np.argsort(Stream(seed, "order").sample(32, 32))[::8]
        if np.bitwise_xor.reduce(places) == 0:
            least.append(
                subspaces.least_singular_value(fastjl.sketch(128, 1024, seed=seed).apply(patch))
            )
    assert len(least) > 50 and min(least) > 0.25


@pytest.mark.parametrize(
    ("m", "n", "seeds"),
    [
        *((m, -(-5 * m // 4), 40) for m in (1, 2, 3, 4, 8, 15, 16, 17, 32, 64)),
        *((256, 320, 5), (256, 520, 5), (409, 512, 2), (513, 642, 2), (1025, 1282, 1)),
    ],
)
def test_rows_are_independent(m, n, seeds):
    for seed in range(seeds):
        assert np.linalg.matrix_rank(fastjl.sketch(m, n, seed=seed).to_dense()) == m


def test_a_draw_with_dependent_rows_gives_way_to_the_next():
    firsts = (definitions.sketch_columns(2, 3, seed, range(3)) for seed in range(1000))
    seed = next(seed for seed, first in enumerate(firsts) if np.linalg.matrix_rank(first) < 2)
    assert np.allclose(fastjl.sketch(2, 3, seed=seed).to_dense(), definitions.sketch(2, 3, seed))


def test_the_benchmark_measures_what_it_says():
    points, m = normal((6, 200), "f"), 50
    embedded = fastjl.sketch(m, 200, seed=0).apply(points)
    direct = abs(pdist(embedded, "sqeuclidean") / pdist(points, "sqeuclidean") - 1).max()
    assert np.isclose(failure_rates.worst_distortions(fastjl.sketch, m, [points], 1), direct)
    shortcut, whole = (
        failure_rates.worst_distortions(make, m, [points], 500).mean()
        for make in (None, fastjl.gaussian)
    )
    assert shortcut == pytest.approx(whole, rel=0.06)
    assert fastjl.min_dim(FEW, failure_rates.eps_at(300, FEW) + 1e-9) == 300
