"""One round of random signs and a Hadamard matrix, at the widths of real models."""

from fastjl import checks
from fastjl.backends.common.random_hadamard_table import MOST_ODD_PART, RandomHadamard, odd_part
from fastjl.maps.leaf import Leaf
from fastjl.maps.transforms import MAX_WHOLE
from fastjl.operators.operator import Operator
from fastjl.operators.recipes import Recipe
from fastjl.streams import Seed, Stream, resolve_seed


def random_hadamard(n: int, *, seed: Seed = None) -> Operator:
    """Make a random orthogonal matrix that turns a spike into entries of about equal size.

    Use it before quantising a model's activations or weights, where a few channels are far larger
    than the rest. It is no embedding of spiky points: for that, and at other lengths, take
    `rotation`.

    Parameters
    ----------
    n : int
        The length of a vector: a power of two, times an odd number up to 255.
    seed : int, Generator, RandomState or None
        The same integer always gives the same matrix. Otherwise one is drawn, and kept as the
        operator's `seed`.

    Returns
    -------
    Operator
        Of shape (n, n). Its transpose undoes it.

    Notes
    -----
    With D a diagonal of random signs, and H the Hadamard matrix of a power of two, it is::

        kron(F, H) @ D / sqrt(n)

    If n is a multiple of 4 with the odd part 3, 5, 7 or 9, F is Paley's Hadamard matrix of four
    times that order. Otherwise F is the Hartley matrix of the odd part, whose entries are at most
    sqrt(2). Each entry of a vector costs about log2(n) operations, and one for each row of F.

    Examples
    --------
    >>> import numpy as np, fastjl
    >>> Q, spike = fastjl.random_hadamard(576, seed=0), 24 * np.eye(576)[5]
    >>> np.allclose(abs(Q @ spike), 1), np.allclose(Q.T @ (Q @ spike), spike)
    (True, True)
    """
    n, seed = checks.integer("n", n, high=MAX_WHOLE), resolve_seed(seed)
    if odd_part(n) > MOST_ODD_PART:
        raise ValueError(
            f"n = {n} has the odd part {odd_part(n)}; expected a power of two times at most "
            f"{MOST_ODD_PART}. fastjl.rotation takes any length"
        )
    table = RandomHadamard(n, Stream(seed, "signs"))
    return Operator(Recipe.of(random_hadamard, locals()), Leaf(table))
