"""Preconditions a tall least-squares problem with the QR factor of its sketch."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import LinearOperator, lsqr

import fastjl


def main(rows: int = 10000, columns: int = 60) -> dict[str, tuple[int, float]]:
    rng = np.random.default_rng(0)
    M = rng.standard_normal((rows, columns)) * np.logspace(0, -6, columns)
    b = rng.standard_normal(rows)

    # It must keep a whole subspace, whichever that is. One round of `sors` might not.
    sketch = fastjl.sketch(8 * columns, rows, seed=0) @ M
    R = np.linalg.qr(sketch, mode="r")
    preconditioned = LinearOperator(
        M.shape,
        matvec=lambda z: M @ solve_triangular(R, z),
        rmatvec=lambda r: solve_triangular(R, M.T @ r, trans="T"),
    )

    exact = np.linalg.lstsq(M, b, rcond=None)[0]
    results = {}
    for name, matrix in {"plain": M, "preconditioned": preconditioned}.items():
        x, _, iterations, *_ = lsqr(matrix, b, atol=1e-12, btol=1e-12, iter_lim=300)
        x = x if matrix is M else solve_triangular(R, x)
        results[name] = iterations, float(np.linalg.norm(x - exact) / np.linalg.norm(exact))
        print(f"{name}: {iterations} iterations, relative error {results[name][1]:.1e}")
    return results


if __name__ == "__main__":
    main()
