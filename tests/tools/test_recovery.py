from functools import partial

import numpy as np
import pytest
import scipy.fft
from scipy.optimize import linprog, minimize, minimize_scalar
from scipy.stats import norm

import fastjl
from tests.factories import every_operator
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


def compressible(n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.permutation(1 / np.arange(1.0, n + 1)) * rng.choice([-1, 1], n)


def mean_ratio_of_estimate_to_error(make, holdout, seeds, signal=compressible, **options):
    ratios = []
    for seed in range(seeds):
        A = make(seed=seed)
        x = signal(A.shape[1], seed=seed)
        result = fastjl.recover(A, A @ x, holdout=holdout, seed=seed, **options)
        ratios.append(result.error_estimate / np.linalg.norm(result.x - x))
    return np.mean(ratios)


@pytest.mark.slow
@every_operator
def test_the_estimate_is_right_on_average_for_every_operator(factory):
    make = partial(factory.operator, 169, 256)
    matrix = make(seed=0).to_dense()
    holdout = len(matrix) // 3
    ratio = mean_ratio_of_estimate_to_error(make, holdout, 400 // holdout, tol=1e-2)
    only_repeats = np.linalg.matrix_rank(matrix) < len(matrix) / 2  # as E = BC with a small m1
    assert ratio == (np.inf if only_repeats else pytest.approx(1, abs=0.1))


@pytest.mark.parametrize(
    ("m", "options", "real"),
    [(768, {}, False), (768, {"replace": True}, False), (400, {"basis": "dft"}, True)],
)
def test_the_estimate_for_orthogonal_or_repeated_rows(m, options, real):
    make = partial(fastjl.sors, m, 1024, **options)
    assert mean_ratio_of_estimate_to_error(make, 100, 8, real=real) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("power", [1, 2])
def test_the_estimate_allows_for_entries_that_no_held_out_row_meets(power):
    def signal(n, seed):
        return compressible(n, seed) ** power

    make = partial(fastjl.sparse_sign, 169, 256, nnz=1)
    assert mean_ratio_of_estimate_to_error(make, 56, 30, signal) == pytest.approx(1, abs=0.1)


def test_the_estimate_when_no_held_out_row_meets_the_signal():
    pairs, estimates = np.kron(np.eye(4), [1.0, 1]), set()
    for seed in range(12):  # which row is held out
        result = fastjl.recover(pairs, pairs[:, 0], holdout=1, seed=seed)
        estimates.add(result.error_estimate == np.inf)
        assert (result.error_estimate == np.inf) == result.x.any()
        assert fastjl.recover(pairs, np.zeros(4), holdout=1, seed=seed).error_estimate == 0
    assert estimates == {True, False}


def test_the_estimate_when_nothing_is_lost_or_nothing_can_be_told():
    A, x = fastjl.sors(300, 1024, seed=0), spikes(1024, 10)
    assert fastjl.recover(A, A @ x, holdout=100).error_estimate < 1e-4
    tall = normal((30, 10))
    assert fastjl.recover(tall, tall @ x[:10] + tall[:, 0], holdout=5).error_estimate < 1e-4
    assert fastjl.recover(np.ones((4, 9)), np.ones(4), holdout=2).error_estimate == np.inf


def test_a_real_signal_from_complex_measurements():
    for seed in range(6):
        A, x = fastjl.sors(48, 256, basis="dft", seed=seed), spikes(256, 20, seed)
        stacked, y = np.vstack([A.to_dense().real, A.to_dense().imag]), A @ x
        program = linprog(np.ones(512), A_eq=np.hstack([stacked, -stacked]), b_eq=stacked @ x)
        result = fastjl.recover(A, y, real=True)
        assert result.x.dtype == float
        assert error(result.x, x) < 1e-4 > error(program.x[:256] - program.x[256:], x)
    assert error(fastjl.recover(A, y).x, x) > 0.01
    with pytest.raises(ValueError, match="y is complex"):
        fastjl.recover(fastjl.sors(48, 256), y, real=True)


def test_a_real_signal_in_a_complex_dictionary():
    A, x = fastjl.sors(40, 128, seed=0), np.cos(2 * np.pi * 5 * np.arange(128) / 128 + 1)
    result = fastjl.recover(A, A @ x, dictionary=scipy.fft.ifft(np.eye(128)), real=True)
    assert result.x.dtype == float and error(result.x, x) < 1e-4


def test_a_real_signal_and_its_estimate_on_a_gpu(cuda):
    A, x = fastjl.sors(24, 64, basis="dft", seed=0), compressible(64)
    options = {"real": True, "holdout": 12, "tol": 0.1}
    on_gpu, on_cpu = (fastjl.recover(A, y, **options) for y in (cuda.put(A @ x), A @ x))
    assert on_gpu.error_estimate == pytest.approx(on_cpu.error_estimate)


def test_the_default_stops_once_solving_gains_nothing():
    A, x = fastjl.sors(256, 1024, seed=0), compressible(1024)
    quick, thorough = (fastjl.recover(A, A @ x, tol=tol) for tol in (None, 1e-6))
    assert quick.converged and quick.iterations < thorough.iterations / 4
    assert error(quick.x, x) == pytest.approx(error(thorough.x, x), rel=0.02)


@pytest.mark.parametrize(("m", "s"), [(128, 128), (120, 70), (96, 50)])
def test_the_default_is_exact_where_recovery_is(m, s):
    A, x = fastjl.sors(m, 128, seed=0, rounds=2), spikes(128, s)
    assert error(fastjl.recover(A, A @ x).x, x) < 1e-4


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
