"""Constructions that start from other matrices."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl import checks
from fastjl.backends.common import tables
from fastjl.maps.algebra import Padding, Repeated, chain
from fastjl.maps.leaf import Leaf
from fastjl.maps.matrices import random_signs
from fastjl.operators.operator import Operator
from fastjl.operators.recipes import Recipe
from fastjl.operators.user_matrix import MatrixLike, as_operator
from fastjl.streams import Indices, Seed, Stream, as_array, resolve_seed


def with_random_signs(
    Phi: MatrixLike, *, psi: MatrixLike | None = None, seed: Seed = None
) -> Operator:
    """Turn a matrix that keeps sparse vectors' lengths into an embedding for any vectors.

    Parameters
    ----------
    Phi : Operator, array, sparse matrix or LinearOperator
        A matrix with the restricted isometry property. It is not rescaled.
    psi : the same, optional
        A unitary n x n matrix that acts first.
    seed : int, Generator, RandomState or None
        The same integer always gives the same matrix. Otherwise one is drawn, and kept as the
        operator's `seed`.

    Returns
    -------
    Operator
        Of Phi's shape.

    Notes
    -----
    The matrix is Phi @ diag(signs) @ psi.

    References
    ----------
    Krahmer and Ward, "New and Improved Johnson-Lindenstrauss Embeddings via the Restricted
    Isometry Property" (2011), Theorem 3.1.
    """
    Phi = as_operator("Phi", Phi)
    n = Phi.shape[1]
    seed = resolve_seed(seed)
    # Its own stream: with the same seed, "signs" would cancel those inside Phi.
    factors = [Phi._map, random_signs(Stream(seed, "flips", _nesting(Phi, "with_random_signs")), n)]
    if psi is not None:
        psi = as_operator("psi", psi)
        if psi.shape != (n, n):
            raise ValueError(f"psi has shape {psi.shape}; expected {(n, n)}")
        factors.append(psi._map)
    return Operator(Recipe.of(with_random_signs, locals()), chain(*factors))


def _nesting(Phi: Operator, kind: str) -> int:
    """How often this construction has already been applied, so that each layer draws afresh."""
    return 1 + _nesting(Phi._recipe.parameters["Phi"], kind) if Phi._recipe.kind == kind else 0


def hashed(Phi: MatrixLike, m: int, *, seed: Seed = None) -> Operator:
    """Shorten another matrix's results by adding them, with random signs, into m buckets.

    Parameters
    ----------
    Phi : Operator, array, sparse matrix or LinearOperator
        A matrix with M rows.
    m : int
        The number of buckets, from 1 to M.
    seed : int, Generator, RandomState or None
        The same integer always gives the same matrix. Otherwise one is drawn, and kept as the
        operator's `seed`.

    Returns
    -------
    Operator
        With m rows, and Phi's columns.

    Notes
    -----
    Row i of Phi, times signs[i], is added to row i * m // M.
    """
    Phi = as_operator("Phi", Phi)
    rows = Phi.shape[0]
    m = checks.integer("m", m, 1, min(rows, checks.MAX_ROWS))
    checks.integer("Phi's rows", rows, high=2**32)
    seed = resolve_seed(seed)
    signs = Stream(seed, "buckets", _nesting(Phi, "hashed"))

    def build(columns: Indices) -> tuple[NDArray[Any], NDArray[Any]]:
        return as_array(columns) * m // rows, signs.signs(columns).astype(np.float64)

    buckets = Leaf(tables.Sparse(m, range(rows), 1, build))
    return Operator(Recipe.of(hashed, locals()), chain(buckets, Phi._map))


def blockwise(B: MatrixLike, A: MatrixLike, n: int) -> Operator:
    """Apply one matrix to every block of a vector, and then another to all of the results.

    Parameters
    ----------
    B : Operator, array, sparse matrix or LinearOperator
        The second stage, with a column for each result of the first.
    A : the same
        The first stage. Its columns set the length of a block.
    n : int
        The length of an input vector. The last block is padded with zeros.

    Returns
    -------
    Operator
        With B's rows, and n columns.

    Notes
    -----
    The matrix is B @ blockdiag(A, ..., A)[:, :n].

    References
    ----------
    Iwen, Schmidt and Tavakoli, "On Fast Johnson-Lindenstrauss Embeddings of Compact
    Submanifolds of R^N with Boundary" (2021), equation 1.
    """
    B, A = as_operator("B", B), as_operator("A", A)
    n = checks.integer("n", n, high=checks.MAX_COLUMNS)
    inner = Repeated(A._map, -(-n // A.shape[1]))
    if B.shape[1] != inner.m:
        raise ValueError(
            f"B has shape {B.shape}; expected {inner.m} columns, "
            f"for {inner.count} blocks with {A.shape[0]} outputs each"
        )
    padding = [Padding(inner.n, 0, n)] if inner.n > n else []
    return Operator(Recipe.of(blockwise, locals()), chain(B._map, inner, *padding))
