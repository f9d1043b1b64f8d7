"""`lstsq` beside NumPy, SciPy and scikit-learn, and the sketch of a tall matrix in each order."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import fastjl
from benchmarks.timing import Call, Effort, Record, check_close, ratios


class Shape(NamedTuple):
    n: int
    d: int
    condition: float
    dtype: str = "float64"
    sides: int = 1

    def __str__(self) -> str:
        sides = f", {self.sides} right-hand sides" if self.sides > 1 else ""
        return f"{self.n} x {self.d}, condition {self.condition:.0e}, {self.dtype}{sides}"


DENSE = [
    Shape(1000, 10, 1e3),
    Shape(10_000, 50, 1e10),
    Shape(500_000, 20, 1e10),
    Shape(100_000, 300, 1e4, "float32"),
    Shape(100_000, 300, 1e6, "float32"),
    Shape(50_000, 200, 1e8, sides=50),
    Shape(30_000, 200, 1e8, "complex128"),
    Shape(3000, 2000, 1e14),
    Shape(3000, 2000, 1e6, "float32"),
    Shape(51_200, 1024, 5e2),
    Shape(200_000, 500, 1e10),
    Shape(200_000, 500, 1e14),
]


def dense_problem(shape: Shape, xp: Any = np) -> tuple[Any, Any]:
    """Its singular values fall evenly in their logarithm. The residual is a thousandth of b."""
    (n, d, condition, dtype, sides), rng = shape, np.random.default_rng(0)
    mixing = np.linalg.qr(rng.standard_normal((d, d)))[0]
    if dtype.startswith("complex"):
        mixing = mixing @ scipy.linalg.dft(d, "sqrtn")
    mixing = np.geomspace(1, 1 / condition, d)[:, None] * mixing
    M = (xp.asarray(rng.standard_normal((n, d))) @ xp.asarray(mixing)).astype(dtype, copy=False)
    b = M @ xp.asarray(rng.standard_normal((d, sides)), dtype)
    b += xp.asarray(1e-3 * rng.standard_normal((n, sides)), dtype)
    return M, b[:, 0].copy() if sides == 1 else b


def blocked_qr(M: Any, b: Any) -> Any:
    """LAPACK's fastest way on tall matrices: geqrt on blocks of rows."""
    (n, d), B = M.shape, b.reshape(len(b), -1)
    geqrt, width = scipy.linalg.get_lapack_funcs("geqrt", [M]), d + B.shape[1]
    top, height = np.empty((0, width), M.dtype), max(16 * width, 2**16 // width)
    for first in range(0, n, height):
        rows = slice(first, first + height)
        stack = np.empty((len(top) + len(B[rows]), width), M.dtype, "F")
        stack[: len(top)], stack[len(top) :, :d], stack[len(top) :, d:] = top, M[rows], B[rows]
        top = np.triu(geqrt(min(64, width), stack, overwrite_a=True)[0][:width])
    return scipy.linalg.solve_triangular(top[:d, :d], top[:d, d:]).reshape(d, *b.shape[1:])


def _compared(
    case: str, M: Any, b: Any, ridge: float, peers: dict[str, Call], effort: Effort
) -> list[Record]:
    result = fastjl.lstsq(M, b, ridge=ridge)
    calls: dict[str, Call] = {"lstsq": partial(fastjl.lstsq, M, b, ridge=ridge)}
    for name, solve in peers.items():
        if not scipy.sparse.issparse(M):
            check_close(name, M @ solve(), M @ result.x, 1e-3)
        elif np.linalg.norm(solve() - result.x) > 1e-9 * np.linalg.norm(result.x):
            continue  # an iteration that has not converged is no peer
        calls[name] = solve
    return ratios(f"{case} ({result.method})", calls, effort)


def dense(effort: Effort) -> Iterator[Record]:
    """The peers' own cut-offs would drop directions that these matrices have."""
    for shape in effort.choose(DENSE, DENSE[:4], [Shape(300, d, 1e3) for d in (3, 6, 9)]):
        M, b = dense_problem(shape)
        eps = np.finfo(M.dtype).eps

        def by_scipy(driver: str, M: Any = M, b: Any = b) -> Any:
            return scipy.linalg.lstsq(M, b, check_finite=False, lapack_driver=driver)[0]

        peers: dict[str, Call] = {
            "NumPy": lambda M=M, b=b, eps=eps: np.linalg.lstsq(M, b, rcond=eps)[0],  # type: ignore[misc]
            "SciPy, gelsd": partial(by_scipy, "gelsd"),
            "SciPy, gelsy": partial(by_scipy, "gelsy"),
            "blocked QR": partial(blocked_qr, M, b),
        }
        yield from _compared(str(shape), M, b, 0, peers, effort)


def sparse(effort: Effort) -> Iterator[Record]:
    from sklearn.linear_model import Ridge

    def by_sklearn(M: Any, b: Any, ridge: float, solver: str) -> Any:
        options = {"fit_intercept": False, "copy_X": False, "tol": 1e-14, "max_iter": 1000}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that it has not converged
            return Ridge(ridge, solver=solver, **options).fit(M, b).coef_

    def by_scipy(M: Any, b: Any, ridge: float) -> Any:
        return scipy.sparse.linalg.lsqr(M, b, ridge**0.5, 1e-15, 1e-15, 0, 1000)[0]

    sizes = [(20_000, 200, 5), (10**6, 100, 5), (200_000, 2000, 10), (100_000, 1000, 50)]
    for n, d, per_row in effort.choose(sizes, sizes[:1], [(300, 20, 3)]):
        rng = np.random.default_rng(0)
        for kind, weights in {"even": np.ones(d), "as words": 1 / np.arange(1, d + 1)}.items():
            columns = rng.choice(d, n * per_row, p=weights / weights.sum()).astype(np.int32)
            starts = np.arange(0, len(columns) + 1, per_row, dtype=np.int32)
            M = scipy.sparse.csr_array((rng.random(len(columns)), columns, starts), (n, d))
            M.sum_duplicates()
            b = M @ rng.standard_normal(d) + rng.standard_normal(n)
            for ridge in (1.0, 0.0):
                peers: dict[str, Call] = {"SciPy, lsqr": partial(by_scipy, M, b, ridge)}
                for solver in ("cholesky", "sparse_cg") if ridge else ():
                    peers[f"scikit-learn, {solver}"] = partial(by_sklearn, M, b, ridge, solver)
                case = f"{n} x {d}, {per_row} in a row, {kind}, ridge {ridge:g}"
                yield from _compared(case, M, b, ridge, peers, effort)


def tall_matrices(effort: Effort) -> Iterator[Record]:
    """On one thread, which is all that SciPy's CountSketch uses."""
    import dask.array

    sizes = [(12, 1024), (64, 4096), (512, 4096), (1000, 4096), (2048, 4096)]
    sizes += [(512, 16384), (2000, 8192), (2048, 8192)]
    threads = fastjl.info()["threads"]
    fastjl.set_num_threads(1)
    try:
        for d, m in effort.choose(sizes, sizes[2:3], [(20, 64), (32, 64), (64, 512)]):
            n, rng = effort.choose(2**28, 2**25, 2**16) // d, np.random.default_rng(0)
            M, A = rng.random((n, d), np.float32), fastjl.sketch(m, n, seed=0)
            entries = np.ones(n, np.float32), rng.integers(m, size=n), np.arange(n + 1)
            counting = scipy.sparse.csc_array(entries, (m, n))
            lazy = dask.array.from_array(M, (1024, -1), name=False)
            calls: dict[str, Call] = {
                "CountSketch": partial(counting.dot, M),
                "C order": partial(A.matmat, M),
                "with out=": partial(A.apply, M, 0, out=np.empty((m, d), np.float32)),
                "Fortran order": partial(A.matmat, M.reshape(d, n).T),
                "Dask, 1024 rows": lambda A=A, X=lazy: (A @ X).compute(scheduler="sync"),  # type: ignore[misc]
            }
            check_close("Dask", calls["Dask, 1024 rows"](), calls["C order"]())
            yield from ratios(f"{n} x {d}, m = {m}", calls, effort)
    finally:
        fastjl.set_num_threads(threads)
