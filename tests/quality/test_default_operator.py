"""The operator that the estimator and the command line choose is right on any input."""

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import pdist
from sklearn.random_projection import johnson_lindenstrauss_min_dim

import fastjl
from fastjl.families.automatic import chance_of_missing
from fastjl.sklearn import FastRandomProjection
from tests.support import assert_close, normal


def fitted(m, n, seed=0, **options):
    one_row = scipy.sparse.eye(1, n, format="csr")
    return FastRandomProjection(m, random_state=seed, **options).fit(one_row)


def misses(X, eps, seeds):
    """Of points that are all equally far apart."""
    distance = 2 * X[[0]].sum()
    embedded = (
        FastRandomProjection(eps=eps, random_state=s).fit_transform(X) for s in range(seeds)
    )
    return sum(abs(pdist(Y, "sqeuclidean") / distance - 1).max() > eps for Y in embedded)


def ones_at(places, n):
    rows = np.repeat(np.arange(len(places)), places.shape[1])
    return scipy.sparse.csr_array(
        (np.ones(places.size, "f"), (rows, places.ravel())), (len(places), n)
    )


def test_four_neighbouring_ones():
    """A Gaussian matrix misses for about 3 seeds in 60, and `sors` for 10 or more."""
    starts = 4 * np.random.default_rng(0).choice(4096, (100, 1), replace=False)
    assert misses(ones_at(starts + np.arange(4), 16384), 0.1, 60) <= 5


@pytest.mark.parametrize("n", [2**17, 2**24])
def test_one_hot_points_at_a_small_eps(n):
    """A Gaussian matrix misses for one seed in 15, and `sketch` for nearly all."""
    places = np.random.default_rng(0).choice(n, (60, 1), replace=False)
    assert misses(ones_at(places, n), 0.02, 5) <= 1


def test_sparse_sign_keeps_one_hot_points():
    X, m = scipy.sparse.eye(100, 10_000, format="csr"), fastjl.min_dim(100, 0.2)
    worst = [fastjl.distortion(fastjl.sparse_sign(m, 10_000, seed=s), X).max for s in range(100)]
    assert np.sum(np.array(worst) > 0.2) <= 4


@pytest.mark.parametrize(
    ("m", "n", "seeds"),
    [
        *((m, n, 60) for m, n in [(1, 1), (1, 2), (2, 10), (3, 4), (16, 20), (17, 20), (90, 100)]),
        *((m, n, 4) for m, n in [(100, 100), (409, 512), (512, 1025), (1025, 1300)]),
    ],
)
def test_the_rank_is_full_and_no_feature_is_erased(m, n, seeds):
    for seed in range(seeds):
        matrix = fitted(m, n, seed).operator_.to_dense()
        assert np.linalg.matrix_rank(matrix) == m and abs(matrix).max(axis=0).min() > 1e-9


def test_two_components_of_an_image_erase_no_pixel():
    assert abs(fitted(2, 150_528).operator_.to_dense()).max(axis=0).min() > 1e-9


def test_as_many_components_as_features_lose_nothing():
    X, model = normal((5, 100)), FastRandomProjection(100, random_state=0)
    assert_close(model.inverse_transform(model.fit_transform(X)), X)


@pytest.mark.parametrize(
    ("m", "n"), [(16, 20), (512, 1025), (1100, 2048), (2, 2**24), (2**17, 2**24)]
)
def test_it_is_the_sketch_wherever_that_is_right(m, n):
    assert repr(fitted(m, n, eps=0.01).operator_) == repr(fastjl.sketch(m, n, seed=0))


@pytest.mark.parametrize(
    ("points", "eps", "kind"),
    [
        *((100, eps, "sketch") for eps in (0.5, 0.1, 0.05)),
        *((points, 0.1, "sketch") for points in (1000, 10_000)),
        (10_000, 0.5, "sketch"),
        (100, 0.03, "sparse_sign"),
        (10**6, 0.1, "sparse_sign"),  # so many pairs that a rare one collides
    ],
)
def test_the_choice_for_wide_sparse_input_follows_eps(points, eps, kind):
    X = scipy.sparse.eye(points, 2**24, format="csr")
    A = FastRandomProjection(eps=eps).fit(X).operator_
    assert repr(A).startswith(f"{kind}(m={johnson_lindenstrauss_min_dim(points, eps=eps)}, ")


def test_the_computed_chance_that_one_hot_points_miss_is_the_real_one():
    m, n, eps, pairs = 700, 2**22, 0.1, 2000
    places = np.random.default_rng(0).choice(n, (2 * pairs, 1), replace=False)
    missed = 0
    for seed in range(10):
        Y = fastjl.sketch(m, n, seed=seed).apply(ones_at(places, n))
        missed += np.sum(abs(np.square(Y[::2] - Y[1::2]).sum(1) / 2 - 1) > eps)
    assert missed / (10 * pairs) == pytest.approx(chance_of_missing(m, n, eps), rel=0.25)
