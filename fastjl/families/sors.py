"""Subsampled orthonormal transforms with random signs (Iwen, Schmidt and Tavakoli, Def. 2.2)."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl import checks
from fastjl.backends.common import tables
from fastjl.maps import transforms
from fastjl.maps.base import Map
from fastjl.maps.rounds import Rounds
from fastjl.maps.transforms import Basis
from fastjl.operators.operator import Operator
from fastjl.operators.recipes import Recipe
from fastjl.streams import Indices, Seed, Stream, as_array, resolve_seed

MAX_ROUNDS = 16
MAX_LISTED_SIGNS = 2**32
_PERMUTATION_WINDOW = 2**16  # a permutation's random accesses stay within the cache


class SignedSampling(Operator):
    """An operator that flips signs and keeps some rows of a transform."""

    _table: tables.Sampling
    _signs: Callable[[], NDArray[np.int8]]

    def __init__(self, recipe: Recipe, linear: Map, table: tables.Sampling) -> None:
        super().__init__(recipe, linear)
        stream, n = Stream(recipe.parameters["seed"], "signs"), linear.n
        vars(self).update(_table=table, _signs=read_only(lambda: stream.signs(range(n))))

    @property
    def rows(self) -> NDArray[np.int64]:
        """The rows of the transform that are kept, in the order of the outputs. Read-only."""
        return self._table.rows()

    @property
    def signs(self) -> NDArray[np.int8]:
        """The n signs that meet the input first, as +1 and -1. Read-only."""
        if self.shape[1] > MAX_LISTED_SIGNS:
            raise ValueError(f"signs can be listed up to n = 2**32, got n = {self.shape[1]}")
        return self._signs()


class Sors(SignedSampling):
    """An `Operator` from `fastjl.sors`, which also shows its random choices."""

    @property
    def padded_size(self) -> int:
        """The length P to which input is padded with zeros before the transform."""
        return self._table.size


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


def sors(
    m: int,
    n: int,
    *,
    basis: Basis = "hadamard",
    seed: Seed = None,
    replace: bool = False,
    rounds: int = 1,
    padded_size: int | None = None,
) -> Sors:
    """Make a fast random embedding, which reads its input once and stores no matrix.

    It flips signs at random, applies an orthonormal transform, and keeps m of the results. SORS
    stands for "subsampled orthonormal with random signs".

    Parameters
    ----------
    m : int
        The length of an embedded vector, from 1 to n.
    n : int
        The length of an input vector.
    basis : {"hadamard", "dct", "dft"}
        The transform: Walsh-Hadamard, which is the fastest; the DCT of type II; or the DFT,
        whose results are complex.
    seed : int, Generator, RandomState or None
        The same integer always gives the same matrix. Otherwise one is drawn, and kept as the
        operator's `seed`.
    replace : bool
        Whether a row of the transform may be kept twice, as it may in the paper.
    rounds : int
        One round suits images, features and gradients. It falls short of a Gaussian matrix on
        inputs with a few neighbouring non-zeros, and can lose rank on a coordinate subspace.
        There use `sketch`, or 2, which puts a further stage of signs, permutation and transform
        in front. That stage is dense, so on very sparse rows only `sketch` stays fast.
    padded_size : int, optional
        The transform's length P. By default the next power of two, or for the DCT and DFT the
        next 1, 3, 5 or 7 times one. Pass n for the exact n-point transform.

    Returns
    -------
    Sors
        Of shape (m, n).

    Notes
    -----
    With U the orthonormal P x P matrix of the basis, one round is::

        A = sqrt(P / m) * U[rows, :n] @ diag(signs)

    Where P > n its rows can be dependent, even for m < n / 2. Those of `sketch` are not.
    So `sors(768, 768)` is no rotation: for that, use `rotation`.

    References
    ----------
    Iwen, Schmidt and Tavakoli, "On Fast Johnson-Lindenstrauss Embeddings of Compact
    Submanifolds of R^N with Boundary" (2021), Definition 2.2.

    Examples
    --------
    >>> import numpy as np, fastjl
    >>> A = fastjl.sors(512, 10_000, seed=0)
    >>> X = np.random.default_rng(0).standard_normal((20, 10_000))
    >>> A.apply(X).shape
    (20, 512)
    >>> fastjl.distortion(A, X).max < 0.25
    True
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
    shuffles = [_signed_shuffle(seed, i, size, size if i else n) for i in range(rounds - 1)]
    linear = Rounds(table, shuffles) if shuffles else transforms.sampled(table)
    padded_size = size
    return Sors(Recipe.of(sors, locals()), linear, table)


def _signed_shuffle(seed: int, round_index: int, size: int, n: int) -> tables.Shuffle:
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

    return tables.Shuffle(n, range(size), 1, build, min(size, _PERMUTATION_WINDOW))
