"""`lstsq` and each of its methods, against LAPACK and in extended precision."""

from functools import cache, partial

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import fastjl
from fastjl.least_squares import choice, methods
from tests.support import normal, peak_growth

METHODS = {
    "normal": methods.by_normal_equations,
    "sketch": partial(methods.by_sketch, m=512),
    "cg": partial(methods.by_conjugate_gradients, most_steps=300),
}


@pytest.fixture
def solve(monkeypatch):
    """`lstsq`, with the method that it would otherwise try first only on a larger problem."""

    def solved(method, M, b, **options):
        tried = [] if method == "qr" else [(method, METHODS[method])]
        monkeypatch.setattr(choice, "_worth_trying", lambda problem: tried)
        return fastjl.lstsq(M, b, **options)

    return solved


@cache
def conditioned(condition, dtype, n=3000, d=24):
    """M, and right-hand sides with residuals from none to huge, four of each size."""
    wide = np.promote_types(dtype, "d")
    U, V = np.linalg.qr(normal((n, d + 4), wide))[0], np.linalg.qr(normal((d, d), wide, 1))[0]
    M = (U[:, :d] * np.geomspace(1, 1 / condition, d) @ V).astype(dtype)
    fitted = M @ normal((d, 4), wide, 2)
    return M, [(fitted + size * U[:, d:]).astype(dtype) for size in (0, 1e-8, 1e-3, 1, 1e3)]


def backward_error(M, B, X):
    """Karlson and Waldén's estimate, as a mean over the columns."""
    wide = M.astype(np.promote_types(M.dtype, np.longdouble))
    residuals = B - wide @ X
    _, values, right = np.linalg.svd(M.astype(np.promote_types(M.dtype, "d")), full_matrices=False)
    sizes = np.hypot(np.outer(values, np.linalg.norm(X, axis=0)), np.linalg.norm(residuals, axis=0))
    return np.linalg.norm(right @ (wide.conj().T @ residuals) / sizes, axis=0).mean()


def householder(M, B):
    Q, R = scipy.linalg.qr(M, mode="economic")
    return scipy.linalg.solve_triangular(R, Q.conj().T @ B)


def assert_near(x, expected, tolerance=1e-11):
    assert x.shape == expected.shape
    assert np.linalg.norm(x - expected) <= tolerance * np.linalg.norm(expected)


CONDITIONS = [("d", 1), ("d", 10), ("d", 1e5), ("d", 1e10), ("d", 1e14), ("D", 1e3), ("D", 1e12)]
CONDITIONS += [("f", 10), ("f", 1e4), ("f", 1e6), ("F", 1e3)]


@pytest.mark.parametrize("method", ["qr", "normal", "sketch", "cg"])
@pytest.mark.parametrize(("dtype", "condition"), CONDITIONS)
def test_it_is_as_accurate_as_householder(dtype, condition, method, solve):
    M, sides = conditioned(condition, dtype)
    limits = {"cg": (10, 10), "normal": (1e5, 10), "sketch": (1e12, 1e4), "qr": (0, 0)}
    most = limits[method][dtype in "fF"]
    for B in sides:
        result = solve(method, scipy.sparse.csr_array(M) if method == "cg" else M, B)
        assert (result.method, result.rank) == (method if condition <= most else "qr", 24)
        assert result.x.dtype == dtype
        assert backward_error(M, B, result.x) < 10 * backward_error(M, B, householder(M, B))


@pytest.mark.parametrize("dtype", "fF")
def test_a_sketch_in_double_precision_serves_the_worst_single_problems(dtype, monkeypatch):
    attempt = partial(methods.by_exacter_sketch, m=512)
    monkeypatch.setattr(choice, "_worth_trying", lambda problem: [("sketch", attempt)])
    M, sides = conditioned(1e6, dtype)
    for B, form in zip(sides, [np.asarray, scipy.sparse.csr_array] * 3, strict=False):
        result = fastjl.lstsq(form(M), B)
        assert (result.method, result.rank, result.x.dtype) == ("sketch", 24, dtype)
        assert backward_error(M, B, result.x) < 10 * backward_error(M, B, householder(M, B))
    M, b = dependent("one-hot").astype(dtype), normal(13_000, dtype)
    result = fastjl.lstsq(M, b)
    assert (result.method, result.rank) == ("sketch", 10)
    assert_near(result.x, np.linalg.lstsq(M.astype("D"), b, rcond=None)[0], 1e-4)


def test_many_blocks_do_not_pile_up_rounding():
    M, sides = conditioned(1e6, "d", 400_000, 6)
    result = fastjl.lstsq(M, B := sides[3])
    assert backward_error(M, B, result.x) < 10 * backward_error(M, B, householder(M, B))


def dependent(kind, n=13_000, d=12):
    M, rng = normal((n, d)), np.random.default_rng(0)
    if kind == "duplicate":
        M[:, 5], M[:, 7] = M[:, 1], 4 * M[:, 1]
    elif kind == "zero":
        M[:, [0, 4]] = 0
    elif kind == "constant":
        M[:, 0], M[:, 1] = 0.25, 0.75
    elif kind == "one-hot":
        M[:, 0], M[:, 1:3] = 1, np.eye(2)[(rng.random(n) < 0.7).astype(int)]
        M[:, 3:] = np.eye(d - 3)[np.arange(n) * (d - 3) // n]
    elif kind == "single entries":
        M[:, :8] = np.eye(n, 8)
        M[:, 8] = M[:, 0]
    elif kind == "half the rank":
        M = (3 * M[:, : d // 2]).round() @ rng.integers(-3, 4, (d // 2, d))
    return M * (kind != "all zero")


@pytest.mark.parametrize("method", ["qr", "normal", "sketch", "cg"])
@pytest.mark.parametrize("dtype", "df")
@pytest.mark.parametrize(
    "kind",
    ["duplicate", "zero", "constant", "one-hot", "single entries", "half the rank", "all zero"],
)
def test_dependent_columns_give_the_shortest_solution(kind, dtype, method, solve):
    M = dependent(kind).astype(dtype)
    b = normal(len(M), dtype, 1) + M.sum(axis=1)
    expected, _, rank, _ = np.linalg.lstsq(M.astype("d"), b.astype("d"), rcond=None)
    result = solve(method, scipy.sparse.csr_array(M) if method == "cg" else M, b)
    assert result.rank == rank < 12
    assert_near(result.x, expected, 1e-11 if dtype == "d" else 1e-4)


def test_a_direction_that_the_sketch_loses_is_found_in_the_matrix(solve):
    M, b, A = normal((3000, 9)), normal(3000, seed=1), fastjl.sketch(512, 3000, seed=0).to_dense()
    for _ in range(2):
        M[:, 0] -= np.linalg.lstsq(A, A @ (M[:, 0] - M[:, 1]), rcond=None)[0]
    result = solve("sketch", M, b)
    assert (result.method, result.rank) == ("qr", 9)
    assert_near(result.x, householder(M, b))


def test_an_iteration_that_does_not_converge_gives_way(solve, monkeypatch):
    M, sides = conditioned(1e10, "d")
    monkeypatch.setattr(methods, "_MOST_STEPS", 4)
    result = solve("sketch", M, sides[3])
    assert (result.method, result.iterations) == ("qr", 0)
    assert np.array_equal(result.x, solve("qr", M, sides[3]).x)


@pytest.mark.parametrize("ridge", [0, 2.5])
@pytest.mark.parametrize("dtype", "dDf")
@pytest.mark.parametrize("method", ["qr", "normal", "sketch", "cg"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_sparse_matrices_and_a_ridge(layout, method, dtype, ridge, solve, kernel):
    M = (
        normal((2000, 30), dtype)
        * (normal((2000, 30), seed=1) > 1)
        * np.geomspace(1, 9, 30, dtype="f")
    )
    B = normal((2000, 2), dtype, 2)
    result = solve(method, scipy.sparse.coo_array(M).asformat(layout), B, ridge=ridge)
    expected = householder(
        np.vstack([M, ridge**0.5 * np.eye(30)]), np.vstack([B, np.zeros((30, 2))])
    )
    assert result.method == method
    assert_near(result.x, expected, 1e-5 if dtype == "f" else 1e-13)
    assert_near(result.residual_norm, np.linalg.norm(M @ expected - B, axis=0), 1e-5)


def test_a_sparse_matrix_that_is_too_wide_to_factor():
    n, d, rng = 60_000, 50_000, np.random.default_rng(0)
    words = np.minimum(rng.zipf(1.2, 8 * n), d) - 1
    M, b = (
        scipy.sparse.csr_array((np.ones(8 * n), words, np.arange(0, 8 * n + 1, 8)), (n, d)),
        normal(n),
    )
    result = fastjl.lstsq(M, b, ridge=1)
    assert (result.method, result.rank) == ("cg", d)
    assert_near(M.T @ (M @ result.x) + result.x, M.T @ b)
    with pytest.raises(np.linalg.LinAlgError, match=r"over 16384 columns.*raise ridge"):
        fastjl.lstsq(M, b)


def test_repeated_and_unsorted_sparse_entries_add_up(solve):
    rng = np.random.default_rng(0)
    contents = normal(4000), rng.integers(9, size=4000), np.arange(0, 4001, 4)
    M, b = scipy.sparse.csr_array(contents, (1000, 9)), normal(1000)
    result = solve("normal", M, b)
    assert result.iterations <= 4
    assert_near(result.x, householder(M.toarray(), b))


@pytest.mark.parametrize("method", ["qr", "normal", "sketch"])
@pytest.mark.parametrize(
    ("types", "result"),
    [("dd", "d"), ("fd", "d"), ("df", "d"), ("ef", "f"), ("bb", "d"), ("fD", "D"), ("Ff", "F")],
)
@pytest.mark.parametrize("sides", [(), (7,), (200,)])
def test_types_layouts_and_right_hand_sides(types, result, sides, method, solve):
    wide = [np.promote_types(each, "d") for each in types]
    M, B = (
        (9 * normal((1500, 14), wide[0])).astype(types[0]),
        (9 * normal((1500, *sides), wide[1], 1)).astype(types[1]),
    )
    expected = householder(M.astype(wide[0]), B.astype(wide[1]))
    for given in (M, np.asfortranarray(M), np.repeat(M[::-1], 2, axis=1)[::-1, ::2]):
        given.flags.writeable = B.flags.writeable = False
        found = solve(method, given, B)
        assert (found.method, found.x.dtype) == (method, result)
        assert_near(found.x, expected, 1e-12 if result in "dD" else 1e-5)
        assert_near(np.array(found.residual_norm), np.linalg.norm(M @ expected - B, axis=0), 1e-5)


@pytest.mark.parametrize("method", ["qr", "normal", "sketch"])
@pytest.mark.parametrize(("dtype", "huge"), [("d", 1e200), ("f", 1e25)])
def test_no_scale_overflows_or_is_taken_for_zero(dtype, huge, method, solve):
    M, b = normal((2000, 5), dtype), normal(2000, dtype, 1)
    x = householder(M.astype("d"), b.astype("d"))
    mixed = np.array([huge, 1, 1 / huge, 1, 1e-9])
    for columns, side in [(huge, huge), (1 / huge, 1 / huge), (1, huge), (1, 1 / huge), (mixed, 1)]:
        result = solve(method, (M * np.float64(columns)).astype(dtype), b * side)
        assert result.rank == 5
        assert_near(result.x.astype("d") * columns / side, x, 1e-4)
        assert result.residual_norm / side == pytest.approx(np.linalg.norm(M @ x - b), 1e-4)


@pytest.mark.parametrize("method", ["qr", "normal", "sketch"])
def test_a_zero_right_hand_side_among_others(method, solve):
    M, B = normal((2000, 5)), normal((2000, 2), seed=1) * [0, 1]
    result = solve(method, M, B)
    assert result.method == method
    assert not result.x[:, 0].any()
    assert_near(result.x, householder(M, B))


@pytest.mark.parametrize("shape", [(1, 1), (9, 1), (7, 7), (140, 130), (2 * 1600 + 5, 200)])
def test_small_square_and_wide_blocks(shape):
    M, b = normal(shape), normal(shape[0], seed=1)
    assert_near(fastjl.lstsq(M.tolist(), b.tolist()).x, householder(M, b), 1e-10)


def test_it_picks_each_method_where_that_is_fastest():
    G, b = normal((40_000, 300)), normal(40_000, seed=1)
    ill = G * np.geomspace(1, 1e-9, 300) @ np.linalg.qr(G[:300])[0]
    sparse = scipy.sparse.random(40_000, 2000, 0.002, "csr", random_state=np.random.default_rng(0))
    cases = {"normal": G[:, :100], "sketch": ill, "qr": ill[:, :5], "cg": sparse}
    assert [fastjl.lstsq(M, b).method for M in cases.values()] == [*cases]


@pytest.mark.parametrize("method", ["qr", "normal", "sketch", "cg"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_non_finite_input_is_refused(value, method, solve):
    M, b = normal((2000, 5)), normal(2000)
    form = scipy.sparse.csr_array if method == "cg" else np.asarray
    with pytest.raises(ValueError, match="b holds NaN or infinity"):
        solve(method, form(M), np.where(np.arange(2000) == 7, value, b))
    M[1999, 4] = value
    with pytest.raises(ValueError, match="M holds NaN or infinity"):
        solve(method, form(M), b)


def test_bad_arguments_are_named():
    import dask.array

    M, b = normal((9, 3)), normal(9)
    for arguments, options, error, message in [
        ((M.T, b[:3]), {}, ValueError, r"M has shape \(3, 9\); expected \(n, d\) with n >= d"),
        ((b, b), {}, ValueError, "M has shape"),
        ((M, b[:8]), {}, ValueError, r"b has shape \(8,\); expected \(9,\)"),
        ((M, M[:, :0]), {}, ValueError, "k >= 1"),
        ((M, b), {"ridge": -1}, ValueError, "ridge"),
        ((M, b), {"ridge": np.nan}, ValueError, "ridge"),
        ((M.astype(str), b), {}, TypeError, "string"),
        ((np.ma.array(M), b), {}, TypeError, "masked"),
        ((M, scipy.sparse.csr_array(M)), {}, TypeError, "b is sparse"),
        ((dask.array.from_array(M), b), {}, TypeError, "M is a dask.*expected a NumPy"),
    ]:
        with pytest.raises(error, match=message):
            fastjl.lstsq(*arguments, **options)


@pytest.mark.slow
@pytest.mark.parametrize("spoil", ["", "M[:, 0] = M[:, 1] + 1e-9 * M[:, 0]", "M[:, 0] = M[:, 1]"])
@pytest.mark.parametrize("dtype", "fd")
def test_the_matrix_is_not_copied(dtype, spoil):
    setup = f"""
        M = np.random.default_rng(0).standard_normal((300_000, 200), "{dtype}")
        b = M[:, 5].astype("d") ** 2
        {spoil}
        fastjl.lstsq(M[:20_000], b[:20_000])
    """
    assert peak_growth(setup, "fastjl.lstsq(M, b)") < 60e6  # M has 240 or 480 MB


@pytest.mark.parametrize(
    ("method", "dtype", "condition"),
    [("qr", "f", 1e6), ("normal", "d", 1e3), ("sketch", "d", 1e10), ("sketch", "D", 1e3)],
)
def test_on_a_gpu(method, dtype, condition, solve, cuda):
    M, sides = conditioned(condition, dtype, 1500, 8)
    result = solve(method, cuda.put(M), cuda.put(B := sides[2]))
    assert (result.method, result.rank) == (method, 8)
    assert backward_error(M, B, cuda.get(result.x)) < 10 * backward_error(M, B, householder(M, B))


@pytest.mark.parametrize("method", ["qr", "normal", "sketch"])
def test_dependent_columns_a_ridge_and_bad_input_on_a_gpu(method, solve, cuda):
    M, B = dependent("one-hot", 1200), normal((1200, 14))
    result = solve(method, cuda.put(M), cuda.put(B))
    assert result.rank == 10
    assert_near(cuda.get(result.x), np.linalg.lstsq(M, B, rcond=None)[0])
    x = solve(method, cuda.put(M), cuda.put(B[:, 0]), ridge=3).x
    assert_near(cuda.get(x), np.linalg.solve(M.T @ M + 3 * np.eye(12), M.T @ B[:, 0]))
    with pytest.raises(ValueError, match="different devices"):
        fastjl.lstsq(cuda.put(M), B)
    M[5, 5] = np.nan
    with pytest.raises(ValueError, match="M holds NaN"):
        solve(method, cuda.put(M), cuda.put(B))
