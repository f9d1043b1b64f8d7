"""The restricted isometry constant."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl import checks
from fastjl.backends import cpu
from fastjl.operators.operator import Operator
from fastjl.operators.user_matrix import MatrixLike, as_operator
from fastjl.streams import Seed, Stream, resolve_seed

_SEARCH_STEPS = 30
_SEARCH_STARTS = 8

Found = tuple[float, NDArray[np.int64]]


@dataclass(frozen=True)
class RipConstant:
    """What `fastjl.rip_constant` found. `float()` gives its value.

    Attributes
    ----------
    value : float
        The largest distortion of a sparse vector that was found.
    exact : bool
        Otherwise the true constant is at least `value`.
    support : tuple of int
        The columns that attain it.
    """

    value: float
    exact: bool
    support: tuple[int, ...]

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        kind = "exact" if self.exact else "a lower bound"
        return f"RIP constant of order {len(self.support)}: {self.value:.6g} ({kind})"


def rip_constant(
    A: MatrixLike, s: int, *, max_supports: int = 1_000_000, seed: Seed = 0
) -> RipConstant:
    """Measure how well a matrix keeps the lengths of sparse vectors: its RIP constant.

    Parameters
    ----------
    A : Operator, array, sparse matrix or LinearOperator
        The matrix.
    s : int
        The number of non-zeros.
    max_supports : int
        Up to this many sets of s columns, all are tried. Otherwise a search gives a lower
        bound.
    seed : int, Generator, RandomState or None
        Fixes that search.

    Returns
    -------
    RipConstant
        The value, whether it is exact, and the columns that attain it.

    Notes
    -----
    The restricted isometry constant is the largest, over x with at most s non-zeros, of::

        abs(norm(A @ x)**2 / norm(x)**2 - 1)

    References
    ----------
    Krahmer and Ward, "New and Improved Johnson-Lindenstrauss Embeddings via the Restricted
    Isometry Property" (2011), Definition 1.2.

    Examples
    --------
    >>> import numpy as np, fastjl
    >>> print(fastjl.rip_constant(np.diag([1.0, 1.0, 1.5]), 2))
    RIP constant of order 2: 1.25 (exact)
    """
    operator = as_operator("A", A)
    n = checks.integer("n", operator.shape[1], high=2**26)
    s = checks.integer("s", s, 1, min(n, 4096))
    exact = math.comb(n, s) <= checks.integer("max_supports", max_supports, 0)
    found = _enumerate(operator, s) if exact else _search(operator, s, resolve_seed(seed))
    value, support = max(found, key=lambda candidate: candidate[0])
    return RipConstant(value, exact, tuple(sorted(support.tolist())))


def _worst(grams: NDArray[Any], supports: NDArray[np.int64]) -> Found:
    deviations = np.abs(np.linalg.eigvalsh(grams) - 1).max(axis=1)
    return float(deviations.max()), supports[deviations.argmax()]


def _enumerate(A: Operator, s: int) -> Iterator[Found]:
    n = A.shape[1]
    if s == 1:
        for part in cpu.backend().row_chunks(n, A.shape[0]):
            norms = (np.abs(A.columns(part.start, part.stop).to_dense()) ** 2).sum(axis=0)
            yield _worst(norms[:, None, None], np.arange(part.start, part.stop)[:, None])
        return
    dense = A.to_dense()
    gram = dense.conj().T @ dense
    combinations = itertools.combinations(range(n), s)
    while batch := list(itertools.islice(combinations, max(1, 2**20 // s**2))):
        supports = np.array(batch)
        yield _worst(gram[supports[:, :, None], supports[:, None, :]], supports)


def _search(A: Operator, s: int, seed: int) -> Iterator[Found]:
    """Truncated power iterations on +-(A^H A - I), from neighbouring and from random columns."""
    from scipy.sparse import csr_array

    n = A.shape[1]
    for start, sign in itertools.product(range(_SEARCH_STARTS), (1, -1)):
        support = Stream(seed, "supports", start).sample(s, n) if start else np.arange(s)
        best = -np.inf
        for _ in range(_SEARCH_STEPS):
            columns = A.apply(csr_array((np.ones(s), support, np.arange(s + 1)), shape=(s, n)))
            gram = columns.conj() @ columns.T
            yield _worst(gram[None], support[None])
            values, vectors = np.linalg.eigh(sign * (gram - np.eye(s)))
            if values[-1] <= best + 1e-12:
                break
            best, vector = values[-1], vectors[:, -1]
            image = A.rmatvec(vector @ columns)
            image[support] -= vector
            support = np.argpartition(-np.abs(image), s - 1)[:s]
