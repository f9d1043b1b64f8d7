"""The calls that `fastjl check` makes. Between them they reach every kernel."""

from collections.abc import Iterator
from dataclasses import dataclass

from fastjl.operators.block_sors import block_sors
from fastjl.operators.convolution import partial_circulant
from fastjl.operators.operator import Operator
from fastjl.operators.sors import sors
from fastjl.operators.transforms import BASES
from fastjl.operators.unstructured import gaussian, rademacher, sparse_sign
from fastjl.operators.walsh_hadamard import walsh_hadamard


@dataclass(frozen=True)
class Case:
    """Run in both directions, for each type."""

    name: str
    operator: Operator
    points: int
    dtypes: tuple[str, ...] = ("float32", "float64")
    order: str = "C"  # "F" puts the points in columns


def accuracy_cases() -> Iterator[Case]:
    for basis in BASES:
        usual = sors(1024, 70_000, basis=basis, seed=0)
        yield Case(f"sors {basis}", usual, 3, ("float32", "float64", "float16", "uint8", "int32"))
        yield Case(f"sors {basis}, points as columns", usual, 9, ("float32",), "F")
        yield Case(f"sors {basis}, one long vector", sors(64, 2**20, basis=basis, seed=1), 1)
        yield Case(f"sors {basis}, short vectors", sors(12, 100, basis=basis, seed=2), 300)
        yield Case(f"sors {basis}, m = 3000", sors(3000, 20_000, basis=basis, seed=3), 2)
        yield Case(f"sors {basis}, m = 9000", sors(9000, 40_000, basis=basis, seed=4), 2)
        yield Case(f"sors {basis}, a column range", usual.columns(4099, 60_001), 2, ("complex64",))
        yield Case(f"block_sors {basis}", block_sors(32, 50_000, basis=basis, seed=5), 3)
    yield Case("sors, two rounds", sors(100, 9000, seed=6, rounds=2), 3)
    yield Case("fwht, length 64", walsh_hadamard(64, "ortho"), 100)
    yield Case("fwht, length 2**17", walsh_hadamard(2**17, "ortho"), 2)
    yield Case("gaussian", gaussian(64, 50_000, seed=7), 3)
    yield Case("rademacher", rademacher(33, 1000, seed=8), 3)
    yield Case("sparse_sign", sparse_sign(100, 9000, seed=9), 3)
    yield Case("partial_circulant", partial_circulant(100, 9000, seed=10), 3)


def timed_operators(n: int) -> dict[str, Operator]:
    operators: dict[str, Operator] = {
        f"sors {basis}": sors(1024, n, basis=basis, seed=0) for basis in BASES
    }
    return {**operators, "block_sors hadamard": block_sors(256, n, m1=256, seed=0)}
