"""The standard inputs."""

import importlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.spatial.distance import squareform

from fastjl import Basis


@dataclass(frozen=True)
class Workload:
    name: str
    vectors: int
    n: int
    m: int
    dtype: DTypeLike = np.float32
    as_columns: bool = False

    def data(self, dtype: DTypeLike = np.float32) -> NDArray[Any]:
        return gaussian_rows(self.vectors, self.n).astype(dtype, copy=False)

    def as_defined(self) -> NDArray[Any]:
        """A row for each point, in the workload's own type and order of memory."""
        importlib.import_module("ml_dtypes")  # which teaches NumPy the name "bfloat16"
        x = self.data(self.dtype)
        return np.asfortranarray(x) if self.as_columns else x

    def shrunk(self, factor: int) -> "Workload":
        """With that many times fewer elements: fewer vectors first, then shorter ones."""
        vectors = max(1, self.vectors // factor)
        n = self.n >> (factor // self.vectors).bit_length() if factor > self.vectors else self.n
        return replace(self, vectors=vectors, n=n, m=self.m if factor < 1000 else min(self.m, 16))


def m1_for_blocks(n: int) -> int:
    """Gives E = BC at least 16 blocks. The default gives one while n <= 4 m**2."""
    return 1 << max(0, (n.bit_length() - 5) // 2)


def gaussian_rows(count: int, n: int, seed: int = 0) -> NDArray[np.float32]:
    rows = np.empty((count, n), np.float32)

    def fill(index: int, part: NDArray[np.float32]) -> None:
        np.random.default_rng([seed, index]).standard_normal(dtype=np.float32, out=part)

    with ThreadPoolExecutor() as pool:
        list(pool.map(fill, range(8), np.array_split(rows.ravel(), 8)))
    return rows


def squared_distances(points: NDArray[Any]) -> NDArray[np.float64]:
    """Of all pairs of rows."""
    wide = points.astype(np.float64)
    gram = wide @ wide.T
    norms = np.diag(gram)
    return squareform(norms[:, None] + norms - 2 * gram, checks=False)


W1 = Workload("W1", 4096, 2**12, 256)
W2 = Workload("W2", 1024, 2**16, 1024)
W3 = Workload("W3", 100, 2**20, 1024)
W4 = Workload("W4", 1, 2**24, 1024)
W5 = Workload("W5", 4, 2**24, 8192, dtype="bfloat16")
W6 = Workload("W6", 256, 2**18, 1024, as_columns=True)
WORKLOADS = (W1, W2, W3, W4)
ALL_WORKLOADS = (*WORKLOADS, W5, W6)
BASES: tuple[Basis, ...] = ("hadamard", "dct", "dft")


def transformer_shapes(width: int, layers: int = 24) -> list[tuple[int, ...]]:
    """GPT-2's parameters in order. Its medium size has the width 1024, and 292 of them."""
    norm = [(width,), (width,)]

    def linear(inputs: int, outputs: int) -> list[tuple[int, ...]]:
        return [(inputs, outputs), (outputs,)]

    attention = [*linear(width, 3 * width), *linear(width, width)]
    block = [*norm, *attention, *norm, *linear(width, 4 * width), *linear(4 * width, width)]
    return [(50257, width), (1024, width), *block * layers, *norm]


def lora_shapes(width: int = 1024, rank: int = 8) -> list[tuple[int, ...]]:
    """The 192 factors of LoRA on four matrices in each of 24 layers."""
    return [(rank, width), (width, rank)] * 96
