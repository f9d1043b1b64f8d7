"""Seeded tests of the distributions. Each would wrongly fail with probability 1e-4."""

import numpy as np
import pytest
import scipy.stats

import fastjl
from tests.factories import FACTORIES, over
from tests.support import normal

SIGNIFICANCE = 1e-4
isotropic = over([factory for factory in FACTORIES if factory.is_isotropic])


def squared_norms(make, X, seeds):
    X = X / np.linalg.norm(X, axis=-1, keepdims=True)
    return np.array([np.linalg.norm(make(seed).apply(X), axis=-1) ** 2 for seed in range(seeds)])


@isotropic
def test_scale_and_concentration(factory):
    X = np.stack([normal(200), np.linspace(0, 1, 200), np.arange(200) < 20])
    norms = squared_norms(lambda seed: factory.operator(24, 200, seed=seed), X, 400)
    assert scipy.stats.ttest_1samp(norms, 1).pvalue.min() > SIGNIFICANCE / len(X)
    # A chi-square's variance is 2 / m. Stages with few rows of their own may double it.
    allowed = 2 * (2 / 24) * scipy.stats.chi2.isf(SIGNIFICANCE, 399) / 399
    assert norms[:, 0].var() < allowed


def test_gaussian_norms_are_chi_square():
    norms = squared_norms(lambda seed: fastjl.gaussian(16, 50, seed=seed), normal(50), 2000)
    assert scipy.stats.kstest(16 * norms, "chi2", (16,)).pvalue > SIGNIFICANCE


def test_gaussian_entries_are_normal():
    entries = fastjl.gaussian(101, 10000, seed=0).to_dense().ravel() * np.sqrt(101)
    assert scipy.stats.kstest(entries, "norm").pvalue > SIGNIFICANCE


def test_sors_concentrates_like_a_gaussian_on_spread_vectors():
    norms = squared_norms(lambda seed: fastjl.sors(32, 8192, seed=seed), normal(8192), 1500)
    assert scipy.stats.kstest(32 * norms, "chi2", (32,)).pvalue > SIGNIFICANCE


@pytest.mark.parametrize("m", [3, 30])
def test_rows_are_uniform_over_the_padded_size(m):
    rows = np.array([fastjl.sors(m, 40, seed=seed).rows for seed in range(2000)])
    assert all(len(set(drawn)) == m for drawn in rows)
    assert scipy.stats.chisquare(np.bincount(rows[:, -1], minlength=64)).pvalue > SIGNIFICANCE


def test_neighbouring_seeds_share_no_signs():
    first, second = (fastjl.sors(1, 10**6, seed=seed).signs for seed in (7, 8))
    for agreeing in (first == 1, first == second, first[256:] == second[:-256]):
        assert scipy.stats.binomtest(int(agreeing.sum()), len(agreeing)).pvalue > SIGNIFICANCE / 3


def test_default_m1_keeps_one_block_within_1_25_of_a_gaussian():
    x = np.pad(normal(1024), (0, 3072))
    norms = squared_norms(lambda seed: fastjl.block_sors(16, 4096, seed=seed), x, 3000)
    squared_errors = (norms - 1) ** 2
    test = scipy.stats.ttest_1samp(squared_errors, 1.25**2 * 2 / 16, alternative="greater")
    assert test.pvalue > SIGNIFICANCE
