import numpy as np
import pytest
import scipy.fft
from scipy.optimize import linprog, minimize, minimize_scalar
from scipy.stats import norm

import fastjl
from tests.support import normal


def spikes(n, s, seed=0):
    x = np.zeros(n)
    x[np.random.default_rng(seed).choice(n, s, replace=False)] = normal(s, seed=seed)
    return x


def error(result, x):
    return np.linalg.norm(result - x) / np.linalg.norm(x)


def test_a_hundred_spikes_in_65536():
    A, x = fastjl.sors(2048, 65536, seed=0), spikes(65536, 100)
    result = fastjl.recover(A, A @ x)
    assert result.converged and error(result.x, x) < 1e-4


@pytest.mark.parametrize("basis", ["hadamard", "dft"])
def test_on_every_back_end(device, basis):
    A, x = fastjl.sors(40, 128, basis=basis, seed=0), spikes(128, 4) * 1e-30
    assert error(device.get(fastjl.recover(A, device.put(A @ x)).x), x) < 1e-4


@pytest.mark.parametrize("s", [5, 30])
def test_agrees_with_linear_programming_even_where_recovery_fails(s):
    matrix = normal((40, 100)) * 7
    y = matrix @ spikes(100, s)
    program = linprog(np.ones(200), A_eq=np.hstack([matrix, -matrix]), b_eq=y)
    assert error(fastjl.recover(matrix, y, tol=1e-8).x, program.x[:100] - program.x[100:]) < 1e-5


def test_noisy_recovery_agrees_with_a_general_solver():
    matrix = normal((12, 24)) / np.sqrt(12)
    y, both = matrix @ spikes(24, 3) + 0.02 * normal(12), np.hstack([matrix, -matrix])
    fits = {"type": "ineq", "fun": lambda z: 0.1**2 - np.sum((both @ z - y) ** 2)}
    best = minimize(
        np.sum,
        np.ones(48),
        bounds=[(0, None)] * 48,
        constraints=fits,
        tol=1e-12,
        options={"maxiter": 999},
    )
    assert error(fastjl.recover(matrix, y, noise=0.1, tol=1e-9).x, best.x[:24] - best.x[24:]) < 1e-4
    assert not fastjl.recover(matrix, y, noise=100).x.any()


def test_phase_transition():
    n, s = 200, 20

    def statistical_dimension(t):  # of the l1 norm's descent cone, over n
        return s / n * (1 + t * t) + (1 - s / n) * 2 * ((1 + t * t) * norm.sf(t) - t * norm.pdf(t))

    threshold = n * minimize_scalar(statistical_dimension, bounds=(0, 5)).fun

    def successes(m):
        problems = [(fastjl.gaussian(m, n, seed=seed), spikes(n, s, seed)) for seed in range(12)]
        return sum(error(fastjl.recover(A, A @ x, tol=1e-4).x, x) < 1e-2 for A, x in problems)

    assert successes(round(0.75 * threshold)) <= 1
    assert successes(round(1.25 * threshold)) >= 11


def test_dictionary():
    dictionary = np.hstack([np.eye(128), scipy.fft.idct(np.eye(128), axis=0, norm="ortho")])
    A, z = fastjl.gaussian(64, 128, seed=0), spikes(256, 5)
    result = fastjl.recover(A, A @ (dictionary @ z), dictionary=dictionary)
    assert error(result.coefficients, z) < 1e-4 and error(result.x, dictionary @ z) < 1e-4


@pytest.mark.parametrize("s", [10, 150])
def test_held_out_measurements_estimate_the_error(s):
    A, x = fastjl.sors(300, 1024, seed=0), spikes(1024, s)
    result = fastjl.recover(A, A @ x, holdout=100, tol=1e-5)
    assert result.error_estimate == pytest.approx(np.linalg.norm(result.x - x), rel=0.3, abs=1e-3)
    assert (result.error_estimate > 1) == (s == 150)


def test_failure_is_loud():
    A = fastjl.sors(20, 64, seed=0)
    with pytest.warns(RuntimeWarning, match="did not reach"):
        assert not fastjl.recover(A, normal(20), max_iterations=3).converged
    with pytest.warns(RuntimeWarning, match="did not reach"):  # no x fits these
        assert not fastjl.recover(np.ones((2, 3)), [1.0, 2.0], max_iterations=2000).converged
    for y, options, message in [
        (np.ones(19), {}, r"expected \(20,\)"),
        (np.full(20, np.nan), {}, "NaN"),
        (np.ones(20), {"noise": -1}, "noise must lie in"),
        (np.ones(20), {"holdout": 20}, "holdout must be at most 19"),
    ]:
        with pytest.raises(ValueError, match=message):
            fastjl.recover(A, y, **options)
