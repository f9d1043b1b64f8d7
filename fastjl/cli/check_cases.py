"""The calls that `fastjl check` makes. With those on parts, they reach every kernel.

On a GPU most of them compile a variant of their own, which takes a second or two, so they are few.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from fastjl.families.block_sors import block_sors
from fastjl.families.convolution import partial_circulant
from fastjl.families.outer_sketch import outer_sketch
from fastjl.families.random_hadamard import random_hadamard
from fastjl.families.rotation import rotation
from fastjl.families.sketch import sketch
from fastjl.families.sors import sors
from fastjl.families.unstructured import gaussian, rademacher, sparse_sign
from fastjl.families.walsh_hadamard import walsh_hadamard
from fastjl.maps.transforms import BASES
from fastjl.operators.operator import Operator


@dataclass(frozen=True)
class Case:
    name: str
    operator: Operator
    points: int
    forward: tuple[str, ...] = ("float32",)  # the input types to try
    adjoint: tuple[str, ...] = ()
    order: str = "C"  # "F" puts the points in columns

    def calls(self) -> Iterator[tuple[Operator, str]]:
        yield from ((self.operator, dtype) for dtype in self.forward)
        yield from ((self.operator.H, dtype) for dtype in self.adjoint)


def accuracy_cases() -> Iterator[Case]:
    single, both = ("float32",), ("float32", "float64")
    hadamard, dct, dft = (sors(1024, 60_000, basis=basis, seed=0) for basis in BASES)
    yield Case("sors hadamard", hadamard, 3, (*both, "float16", "uint8"), both)
    yield Case("sors hadamard, points as columns", hadamard, 9, order="F")
    yield Case("sors hadamard, a column range", hadamard.columns(4099, 50_001), 2, ("complex64",))
    yield Case("sors hadamard, one long vector", sors(1024, 2**21, seed=1), 1)
    yield Case("sors hadamard, short vectors", sors(12, 100, seed=2), 300)
    yield Case("sors hadamard, m = 20000", sors(20_000, 60_000, seed=3), 2)
    yield Case("sors hadamard, two rounds", sors(1024, 9000, seed=4, rounds=2), 3)
    yield Case("sors dct", dct, 3, both, single)
    yield Case("sors dct, points as columns", dct, 9, order="F")
    yield Case("sors dft", dft, 3)
    exact = sors(20, 20_000, basis="dct", seed=5, padded_size=20_000)
    yield Case("sors dct, an exact length", exact, 2, single, single)
    yield Case("sors dft, m = 9000", sors(9000, 40_000, basis="dft", seed=6), 2, single, single)
    small = sketch(1024, 60_000, seed=12)
    yield Case("sketch", small, 3, (*both, "float16"), single)
    yield Case("sketch, points as columns", small, 9, order="F")
    yield Case("sketch, a column range", sketch(200, 60_000, seed=13).columns(4099, 50_001), 2)
    yield Case("sketch, short vectors", sketch(128, 768, seed=19), 21, (*both, "float16"))
    large = sketch(8192, 60_000, seed=14)
    yield Case("sketch, m = 8192", large, 2, ("float32", "float16"))
    yield Case("sketch, m = 8192, points as columns", large, 9, order="F")
    yield Case("sketch, m = 70000", sketch(70_000, 200_000, seed=15), 2)
    yield Case("outer_sketch", outer_sketch(8192, (100, 1100), seed=16), 2, both, single)
    yield Case("rotation", rotation(769, seed=17), 9, (*both, "float16"), single)
    yield Case("rotation, n = 768", rotation(768, seed=20), 9, ("float32", "float16"), single)
    yield Case("rotation, n = 11008", rotation(11008, seed=18), 2, single, single)
    yield Case("random_hadamard", random_hadamard(576, seed=21), 17, (*single, "float16"), single)
    yield Case("block_sors dct", block_sors(32, 50_000, basis="dct", seed=7), 3)
    yield Case("fwht", walsh_hadamard(2**17, "ortho"), 2)
    yield Case("gaussian", gaussian(64, 50_000, seed=8), 3, both, single)
    yield Case("rademacher", rademacher(33, 1000, seed=9), 9)
    yield Case("sparse_sign", sparse_sign(100, 9000, seed=10), 3, single, single)
    yield Case("sparse_sign of a batch", sparse_sign(130, 900, seed=10), 35, single, single)
    yield Case("partial_circulant", partial_circulant(100, 9000, seed=11), 3)


def timed_operators(n: int) -> dict[str, Operator]:
    operators: dict[str, Operator] = {
        f"sors {basis}": sors(1024, n, basis=basis, seed=0) for basis in BASES
    }
    operators["sketch"] = sketch(1024, n, seed=0)
    return {**operators, "block_sors hadamard": block_sors(512, n, seed=0)}
