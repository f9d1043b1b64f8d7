"""Solves a tall, badly conditioned least-squares problem with the QR factors of its sketch."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import LinearOperator, lsqr

import fastjl


def solve(M: NDArray[Any], b: NDArray[Any]) -> tuple[NDArray[Any], int]:
    """The solution and the number of iterations, for M of full column rank."""
    # It must keep a whole subspace, whichever that is. One round of `sors` might not.
    A = fastjl.sketch(10 * M.shape[1], len(M), seed=0)
    Q, R = np.linalg.qr(A @ M)
    preconditioned = LinearOperator(
        M.shape,
        matvec=lambda z: M @ solve_triangular(R, z),
        rmatvec=lambda r: solve_triangular(R, M.T @ r, trans="T"),
    )
    # Rounding spoils a share of each correction, so start close, and correct twice.
    x, iterations = solve_triangular(R, Q.T @ (A @ b)), 0
    for _ in range(2):
        z, _, steps, *_ = lsqr(preconditioned, b - M @ x, atol=1e-14, btol=1e-14)
        x, iterations = x + solve_triangular(R, z), iterations + steps
    return x, iterations


def main(rows: int = 10000, columns: int = 50, seed: int = 0) -> dict[str, tuple[int, float]]:
    rng = np.random.default_rng(seed)
    U = np.linalg.qr(rng.standard_normal((rows, columns + 1)))[0]
    V = np.linalg.qr(rng.standard_normal((columns, columns)))[0]
    M = U[:, :columns] * np.logspace(0, -10, columns) @ V
    exact = rng.standard_normal(columns)
    b = M @ exact + 1e-10 * U[:, columns]  # a residual that no solution can reduce

    Q, R = np.linalg.qr(M)
    plain, _, steps, *_ = lsqr(M, b, atol=1e-14, btol=1e-14, iter_lim=300)
    solutions = {
        "QR of the whole matrix": (solve_triangular(R, Q.T @ b), 0),
        "plain LSQR": (plain, steps),
        "with a sketch": solve(M, b),
    }
    results = {}
    for name, (x, iterations) in solutions.items():
        results[name] = iterations, float(np.linalg.norm(x - exact) / np.linalg.norm(exact))
        print(f"{name}: {iterations} iterations, relative error {results[name][1]:.1e}")
    return results


if __name__ == "__main__":
    main()
