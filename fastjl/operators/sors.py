"""Subsampled orthonormal transforms with random signs (Iwen, Schmidt and Tavakoli, Def. 2.2)."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl import checks
from fastjl.backends import tables
from fastjl.operators import transforms
from fastjl.operators.maps import chain
from fastjl.operators.operator import Operator
from fastjl.operators.recipes import Recipe, builds
from fastjl.streams import Indices, Seed, Stream, as_array, resolve_seed

MAX_ROUNDS = 16
MAX_LISTED_SIGNS = 2**32
_PERMUTATION_WINDOW = 2**16  # a permutation's random accesses stay within the cache


class SignedSampling(Operator):
    """An operator that flips signs and keeps some rows of a transform."""

    _rows: Callable[[], NDArray[np.int64]]
    _signs: Callable[[], NDArray[np.int8]]

    @property
    def rows(self) -> NDArray[np.int64]:
        """The rows of U that are kept, in the order of the outputs."""
        return self._rows()

    @property
    def signs(self) -> NDArray[np.int8]:
        """The n signs that meet the input first, as +1 and -1."""
        if self.shape[1] > MAX_LISTED_SIGNS:
            raise ValueError(f"signs can be listed up to n = 2**32, got n = {self.shape[1]}")
        return self._signs()


class Sors(SignedSampling):
    padded_size: int


def read_only(build: Callable[[], NDArray[Any]]) -> Callable[[], NDArray[Any]]:
    """Builds an array on first use, and hands out views that cannot be made writable."""

    @cache
    def built() -> NDArray[Any]:
        values = build()
        return np.frombuffer(values.data.toreadonly(), values.dtype)

    return lambda: built().view()


def signed_sampling(
    basis: str, size: int, n: int, m: int, seed: int, replace: bool, round_index: int = 0
) -> tables.Sampling:
    """sqrt(size / m) * U[rows] on each block of `size` of n columns, after their signs."""
    rows = read_only(lambda: Stream(seed, "rows").sample(m, size, replace=replace))
    signs = Stream(seed, "signs", round_index)
    return tables.Sampling(basis, size, range(n), m, rows, signs, (size / m) ** 0.5)


def listed_signs(seed: int, n: int) -> Callable[[], NDArray[np.int8]]:
    return read_only(lambda: Stream(seed, "signs").signs(range(n)))


@builds("sors")
def sors(
    m: int,
    n: int,
    *,
    basis: str = "hadamard",
    seed: Seed = None,
    replace: bool = False,
    rounds: int = 1,
    padded_size: int | None = None,
) -> Sors:
    """sqrt(P / m) * U[rows, :n] * diag(signs), applied in one read of the input.

    U is the P x P orthonormal matrix of `basis`: "hadamard", "dct" (type II) or "dft" (complex).
    P is `padded_size`, by default the next power of two, or for DCT and DFT the next 1, 3, 5 or 7
    times one. `replace` draws rows with replacement.

    One round suits images, features and gradients. It falls short of a Gaussian matrix on inputs
    with a few neighbouring non-zeros, and can lose rank on a coordinate subspace: there, use
    `rounds=2`, which puts a further stage of signs, permutation and U in front.
    """
    m, n = checks.shape(m, n)
    basis = checks.choice("basis", basis, transforms.BASES)
    replace = checks.flag("replace", replace)
    rounds = checks.integer("rounds", rounds, 1, MAX_ROUNDS)
    size = transforms.padded_size(basis, n)
    if padded_size is not None:
        size = checks.integer("padded_size", padded_size, n, checks.MAX_COLUMNS)
    if basis == "hadamard" and size & (size - 1):
        raise ValueError(f"padded_size must be a power of two for Hadamard, got {size}")
    if rounds > 1:
        checks.integer("with rounds > 1, padded_size", size, high=transforms.MAX_WHOLE)
    seed = resolve_seed(seed)

    table = signed_sampling(basis, size, n if rounds == 1 else size, m, seed, replace, rounds - 1)
    stages = [transforms.sampled(table)]
    for index in reversed(range(rounds - 1)):
        shuffle = _signed_shuffle(seed, index, size, size if index else n)
        stages.append(transforms.shuffled(basis, shuffle))
    options = {"basis": basis, "seed": seed, "replace": replace, "rounds": rounds}
    recipe = Recipe("sors", {"m": m, "n": n, **options, "padded_size": size})
    members = {"padded_size": size, "_rows": table.rows, "_signs": listed_signs(seed, n)}
    return Sors(recipe, chain(*stages), seed, **members)


def _signed_shuffle(seed: int, round_index: int, size: int, n: int) -> tables.Sparse:
    """Flips n signs, pads to `size` and permutes within windows. Column i is output i's source."""

    def window(first: int) -> tuple[NDArray[np.int32], NDArray[np.int8]]:
        members = range(first, min(size, first + _PERMUTATION_WINDOW))
        order = np.argsort(Stream(seed, "permute", round_index).words(members), kind="stable")
        signs = Stream(seed, "signs", round_index).signs(members)[order]
        sources = first + order
        return np.minimum(sources, n - 1).astype(np.int32), signs * (sources < n)

    def build(outputs: Indices) -> tuple[NDArray[Any], NDArray[Any]]:
        wanted = as_array(outputs)
        first = int(wanted.min()) // _PERMUTATION_WINDOW * _PERMUTATION_WINDOW
        windows = map(window, range(first, int(wanted.max()) + 1, _PERMUTATION_WINDOW))
        sources, signs = map(np.concatenate, zip(*windows, strict=True))
        return sources[wanted - first], signs[wanted - first]

    return tables.Sparse(n, range(size), 1, build)
