"""Convolutions: Corollaries III.3 to III.5 of Yap, Wakin and Rozell."""

from fastjl import checks
from fastjl.families.sors import signed_sampling
from fastjl.maps import transforms
from fastjl.maps.algebra import Adjoint, chain
from fastjl.maps.base import Map
from fastjl.maps.convolution import CirculantRows, GaussianBlocks
from fastjl.maps.matrices import random_signs
from fastjl.operators.operator import Operator
from fastjl.operators.recipes import Recipe
from fastjl.streams import Seed, Stream, resolve_seed

MAX_BLOCKS = 2**16


def _inverse_dft(n: int) -> Map:
    return Adjoint(transforms.whole("dft", n))


def partial_circulant(m: int, n: int, *, seed: Seed = None) -> Operator:
    """Make an embedding that flips signs, applies a random circular filter, and keeps m samples.

    Parameters
    ----------
    m : int
        The length of an embedded vector, from 1 to n.
    n : int
        The length of an input vector.
    seed : int, Generator, RandomState or None
        The same integer always gives the same matrix. Otherwise one is drawn, and kept as the
        operator's `seed`.

    Returns
    -------
    Operator
        Of shape (m, n).

    Notes
    -----
    With two independent vectors of random signs, `probe` and `signs`::

        A[i, j] = probe[(j - i) % n] * signs[j] / sqrt(m)

    References
    ----------
    Yap, Wakin and Rozell, "Stable Manifold Embeddings with Structured Random Matrices" (2013),
    Corollary III.3.
    """
    m, n = checks.shape(m, n, transforms.MAX_WHOLE)
    seed = resolve_seed(seed)
    linear = chain(
        CirculantRows(m, n, Stream(seed, "probe")), random_signs(Stream(seed, "signs"), n)
    )
    return Operator(Recipe.of(partial_circulant, locals()), linear)


def random_convolution(m: int, n: int, *, seed: Seed = None) -> Operator:
    """Make an embedding that convolves the data itself with a random filter, and samples it.

    Parameters
    ----------
    m : int
        The length of an embedded vector, from 1 to n.
    n : int
        The length of an input vector.
    seed : int, Generator, RandomState or None
        The same integer always gives the same matrix. Otherwise one is drawn, and kept as the
        operator's `seed`.

    Returns
    -------
    Operator
        Of shape (m, n), with complex results.

    Notes
    -----
    With F the orthonormal n-point DFT and m random rows::

        A = sqrt(n / m) * F[rows] @ diag(signs) @ F.H

    References
    ----------
    Yap, Wakin and Rozell, "Stable Manifold Embeddings with Structured Random Matrices" (2013),
    Corollary III.4.
    """
    m, n = checks.shape(m, n, transforms.MAX_WHOLE)
    seed = resolve_seed(seed)
    sampling = transforms.sampled(signed_sampling("dft", n, n, m, seed, replace=False))
    return Operator(Recipe.of(random_convolution, locals()), chain(sampling, _inverse_dft(n)))


def block_diagonal(m: int, n: int, *, blocks: int, seed: Seed = None) -> Operator:
    """Make an embedding that measures each stretch of a randomly filtered signal on its own.

    Parameters
    ----------
    m : int
        The length of an embedded vector, from 1 to n.
    n : int
        The length of an input vector.
    blocks : int
        The number of stretches. Block j has the rows from j * m // blocks and the columns from
        j * n // blocks.
    seed : int, Generator, RandomState or None
        The same integer always gives the same matrix. Otherwise one is drawn, and kept as the
        operator's `seed`.

    Returns
    -------
    Operator
        Of shape (m, n), with complex results.

    Notes
    -----
    With F the orthonormal n-point DFT and independent Gaussian blocks G::

        A = blockdiag(G[0], G[1], ...) @ F @ diag(signs) @ F.H

    References
    ----------
    Yap, Wakin and Rozell, "Stable Manifold Embeddings with Structured Random Matrices" (2013),
    Corollary III.5.
    """
    m, n = checks.shape(m, n, transforms.MAX_WHOLE)
    blocks = checks.integer("blocks", blocks, 1, min(m, MAX_BLOCKS))
    seed = resolve_seed(seed)
    convolution = (
        transforms.whole("dft", n),
        random_signs(Stream(seed, "signs"), n),
        _inverse_dft(n),
    )
    linear = chain(GaussianBlocks(m, n, blocks, seed), *convolution)
    return Operator(Recipe.of(block_diagonal, locals()), linear)
