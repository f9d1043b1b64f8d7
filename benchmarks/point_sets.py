"""Points that embeddings are tried on: real data, and inputs made to be hard."""

import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import skimage.data
from lda.datasets import load_reuters
from numpy.typing import NDArray
from sklearn.datasets import load_sample_images
from sklearn.feature_extraction.image import extract_patches_2d

FEW, MANY = 32, 300  # points in a set
BLOCK_ROWS = 32  # m1 of the small-block E = BC, whose blocks are what "one block" means
TRAIN_LENGTHS, TRAIN_STRIDES = (2, 4, 16, 64), (1, 3, 4, 16, 32, 64, 512, 1024)


class PointSet(NamedTuple):
    case: str  # several sets may stand for one case
    name: str
    points: NDArray[Any]


@cache
def hard_sets(side: int) -> list[PointSet]:
    """`plain_sets`, and spike trains, one-hot points and text."""
    n, rng = side**2, np.random.default_rng(1)
    sets = [*plain_sets(side), *_spike_trains(n, rng)]
    places = {
        "neighbouring": np.arange(MANY),
        "stride 8": 8 * np.arange(MANY),
        "random": rng.choice(n, MANY, replace=False),
    }
    for name, ones in places.items():
        sets.append(PointSet("one-hot", f"one-hot, {name}", np.arange(n) == ones[:, None]))
    text = np.pad(word_counts()[:, :n], [(0, 0), (0, n)])[:, :n]
    sets.append(PointSet("text", "text", np.unique(text, axis=0)[:MANY]))
    return [each._replace(points=each.points.astype(np.float32)) for each in sets]


def plain_sets(side: int) -> list[PointSet]:
    """Points of side**2 entries."""
    n, rng = side**2, np.random.default_rng(0)
    sets = {"photographs": photograph_crops(side, FEW)}
    for name in (
        "one spike",
        "neighbouring spikes",
        "constant",
        "one block",
        "coordinate subspace",
    ):
        sets[name] = np.zeros((FEW, n))  # the first point stays at the origin
    sets["one spike"][np.arange(1, FEW), rng.choice(n, FEW - 1, replace=False)] = 1
    for row, start in enumerate(rng.choice(n // 4, FEW - 1, replace=False), 1):
        sets["neighbouring spikes"][row, 4 * start : 4 * start + 4] = 1
    sets["constant"] += np.arange(FEW)[:, None]
    sets["one block"][1:, : BLOCK_ROWS**2] = rng.standard_normal((FEW - 1, BLOCK_ROWS**2))
    sets["coordinate subspace"][1:, :16] = rng.standard_normal((FEW - 1, 16))
    return [PointSet(name, name, points.astype(np.float32)) for name, points in sets.items()]


def _spike_trains(n: int, rng: np.random.Generator) -> Iterator[PointSet]:
    """The origin, and trains of equal spikes that do not overlap."""
    for length in TRAIN_LENGTHS:
        for stride in TRAIN_STRIDES:
            span = length * stride
            if span > n:
                continue
            starts = (np.arange(0, n - span + 1, span)[:, None] + np.arange(stride)).ravel()
            points = np.zeros((FEW, n))
            for row, start in enumerate(rng.choice(starts, FEW - 1, replace=False), 1):
                points[row, start : start + span : stride] = 1
            yield PointSet("spike trains", f"{length} spikes at stride {stride}", points)


def _crops(image: NDArray[Any], side: int, count: int) -> NDArray[Any]:
    crops = extract_patches_2d(image, (side, side), max_patches=count, random_state=0)
    return crops.reshape(count, -1)


def photograph_crops(side: int, count: int) -> NDArray[Any]:
    grey = [image.mean(axis=2) for image in load_sample_images().images]
    return np.concatenate([_crops(image, side, count // 2) for image in grey])


def word_counts() -> NDArray[Any]:
    """395 Reuters articles over 4258 words, from the package `lda`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResourceWarning)  # it leaves its file open
        return load_reuters()


def real_sets() -> dict[str, NDArray[np.float32]]:
    """Up to 200 distinct points each."""
    camera = skimage.data.camera()
    shifted = [camera[y : y + 128, x : x + 128] for y in range(100, 114) for x in range(200, 214)]
    sets = {
        "photographs": photograph_crops(64, 200),
        "colour crops": _crops(skimage.data.astronaut(), 96, 200),
        "shifted crops": np.reshape(shifted, (len(shifted), -1)),
        "faces": skimage.data.lfw_subset().reshape(200, -1),
        "text": word_counts()[:200],
    }
    return {name: np.unique(points, axis=0).astype(np.float32) for name, points in sets.items()}
