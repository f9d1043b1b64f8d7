"""Embeds large crops of real photographs, beside scikit-learn."""

import time
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.datasets import load_sample_images
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.random_projection import GaussianRandomProjection

import fastjl


def photograph_crops(count: int, side: int) -> NDArray[np.float32]:
    """A row for each crop, half of them from each of scikit-learn's two photographs."""
    parts = [
        extract_patches_2d(image, (side, side), max_patches=count // 2, random_state=0)
        for image in load_sample_images().images
    ]
    return np.concatenate(parts).reshape(count, -1).astype(np.float32)


def main(crops: int = 300, side: int = 224, m: int = 512) -> dict[str, float]:
    X = photograph_crops(crops, side)
    n, info = X.shape[1], fastjl.info()
    print(f"CPU kernel: {info['cpu_kernel']}, threads: {info['threads']}")
    print(f"{crops} crops of {side} x {side} pixels, from {n} numbers each to {m}\n")
    print(f"{'':24}{'first call':>12}{'later calls':>13}{'worst':>8}{'typical':>9}  distortion")

    m1 = 2 ** int(np.log2(n / 8) / 2)  # blocks have m1**2 entries, so the default would make one
    builders: dict[str, Any] = {
        "fastjl.sketch": lambda: fastjl.sketch(m, n, seed=0),
        "fastjl.sors": lambda: fastjl.sors(m, n, seed=0),
        f"E = BC, {-(-n // m1**2)} blocks": lambda: fastjl.block_sors(m, n, m1=m1, seed=0),
        "scikit-learn Gaussian": lambda: GaussianRandomProjection(m, random_state=0).fit(X),
    }
    worst = {}
    for name, build in builders.items():
        marks = [time.perf_counter()]
        model = build()
        is_ours = isinstance(model, fastjl.Operator)
        for _ in range(6):
            (model.apply if is_ours else model.transform)(X)
            marks.append(time.perf_counter())
        first, *later = 1e3 * np.diff(marks)
        report = fastjl.distortion(model if is_ours else model.components_, X)
        print(
            f"{name:24}{first:9.0f} ms{np.median(later):10.0f} ms"
            f"{report.max:8.3f}{report.median:9.3f}"
        )
        worst[name] = report.max
    print("\nThe first call includes building the matrix. Distortion is of squared distances.")
    return worst


if __name__ == "__main__":
    main()
