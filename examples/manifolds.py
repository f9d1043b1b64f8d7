"""Embeds three manifolds, and compares straight and geodesic distances before and after."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.datasets import load_sample_image, make_swiss_roll
from sklearn.manifold import Isomap

import fastjl


def swiss_roll() -> NDArray[Any]:
    """A surface with boundary, turned into 4096 dimensions."""
    frame = np.linalg.qr(np.random.default_rng(0).standard_normal((4096, 3)))[0]
    return np.asarray(make_swiss_roll(500, random_state=0)[0] @ frame.T)


def shifted_photograph() -> NDArray[Any]:
    """A window that slides in two directions: another surface with boundary."""
    grey = load_sample_image("flower.jpg").mean(axis=2)
    return np.array(
        [grey[150 + i :, 250 + j :][:64, :64].ravel() for i in range(20) for j in range(20)]
    )


def sinusoids() -> NDArray[Any]:
    """The curve (exp(i w), ..., exp(i N w)) of Yap, Wakin and Rozell, in real coordinates."""
    frequencies = np.linspace(0, 0.05, 400)
    return np.exp(1j * np.outer(frequencies, np.arange(1, 2049))).view(float)


def geodesics(X: NDArray[Any]) -> NDArray[Any]:
    distances = Isomap(n_neighbors=8).fit(X).dist_matrix_
    return np.asarray(distances[np.triu_indices(len(X), 1)])


def main() -> dict[str, list[tuple[float, float]]]:
    results: dict[str, list[tuple[float, float]]] = {}
    print(f"{'':20}{'m':>5}{'worst distortion':>18}{'median geodesic error':>23}")
    for manifold in (swiss_roll, shifted_photograph, sinusoids):
        X = manifold()
        before = geodesics(X)
        for m in (32, 128, 512, 2048):
            A = fastjl.sors(m, X.shape[1], seed=0)
            worst = fastjl.distortion(A, X).max
            geodesic = float(np.median(np.abs(geodesics(A.apply(X)) / before - 1)))
            print(f"{manifold.__name__:20}{m:5}{worst:18.3f}{geodesic:23.3f}")
            results.setdefault(manifold.__name__, []).append((worst, geodesic))
    return results


if __name__ == "__main__":
    main()
