"""Fits a photograph with overlapping bumps, which is a tall and badly conditioned problem."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from skimage import data, transform

import fastjl


def bumps(side: int, count: int) -> NDArray[Any]:
    """A column for each of count x count Gaussian bumps, and a row for each pixel."""
    distances = np.linspace(0, count - 1, side)[:, None] - np.arange(count)
    along_one_axis = np.exp(-np.square(distances) / 4.5)
    return np.kron(along_one_axis, along_one_axis)


def main(side: int = 256, count: int = 32) -> dict[str, float]:
    M, b = bumps(side, count), transform.downscale_local_mean(data.camera(), 512 // side).ravel()
    solvers: dict[str, Callable[[], Any]] = {
        "fastjl.lstsq": lambda: fastjl.lstsq(M, b).x,
        "numpy.linalg.lstsq": lambda: np.linalg.lstsq(M, b, rcond=None)[0],
        "the normal equations": lambda: np.linalg.solve(M.T @ M, M.T @ b),
    }
    print(f"{M.shape[0]} pixels and {M.shape[1]} bumps")
    errors = {}
    for name, solve in solvers.items():
        start, x = time.perf_counter(), solve()
        seconds = time.perf_counter() - start
        errors[name] = float(np.sqrt(np.mean(np.square(M @ x - b))))
        print(f"{name}: {seconds:.1f} s, off by {errors[name]:.6f} grey levels")
    return errors


if __name__ == "__main__":
    main()
