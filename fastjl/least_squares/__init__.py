"""Tall least squares. `choice.py` picks among the ways of `methods.py`, which the rest serve."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from fastjl import checks
from fastjl.array_kinds import is_cupy, is_on_gpu, is_sparse
from fastjl.backends import backend_for
from fastjl.backends.common.dtypes import Array
from fastjl.least_squares import choice
from fastjl.least_squares.problem import Problem
from fastjl.operators.inputs import as_input, on_host
from fastjl.streams import Seed, resolve_seed


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The solution that `fastjl.lstsq` found, and how.

    Attributes
    ----------
    x : array
        Of shape (d,) or (d, k), like b, and on M's device.
    rank : int
        The number of independent columns. A ridge makes all independent, unless it is lost in
        rounding.
    residual_norm : float or ndarray
        The length of M @ x - b, without the ridge. For k right-hand sides, k of them.
    iterations : int
        Steps of conjugate gradients, each of which reads M once. It is 0 for "qr".
    method : str
        "qr", "normal", "sketch" or "cg".
    """

    x: Array
    rank: int
    residual_norm: Any
    iterations: int
    method: Literal["qr", "normal", "sketch", "cg"]


def lstsq(M: Array, b: Array, *, ridge: float = 0.0, seed: Seed = 0) -> LeastSquares:
    """Solve a tall least-squares problem, as accurately as a QR factorisation does.

    Parameters
    ----------
    M : array or sparse matrix
        Of shape (n, d) with n >= d: a NumPy or CuPy array, or a SciPy sparse matrix. It is never
        changed, and a dense one is never copied whole.
    b : array
        Of shape (n,), or (n, k) for k right-hand sides, on the same device.
    ridge : float
        The weight of the squared length of x, as scikit-learn's `alpha`.
    seed : int, Generator, RandomState or None
        For the sketch. It changes only the rounding errors.

    Returns
    -------
    LeastSquares
        The solution `x`, in the precision that holds both M and b, and how it was found.

    Raises
    ------
    numpy.linalg.LinAlgError
        If M is sparse with over 16384 columns, which leaves only "cg", and that does not converge.

    Notes
    -----
    It finds the shortest x that minimises::

        norm(M @ x - b)**2 + ridge * norm(x)**2

    It tries the cheapest method first. Each but "qr" measures the error of its answer on M
    itself, and gives way to the next if that is more than rounding explains.

    - "cg" is conjugate gradients alone, for a sparse and well-conditioned M.
    - "normal" preconditions them with the normal equations, for a well-conditioned M.
    - "sketch" preconditions them with the QR factors of `sketch(m, n) @ M`.
    - "qr" is Householder's method on blocks of rows, in double precision.

    Columns are dependent if, scaled to one length, they have a singular value under 2e-15 of
    the largest, or 3e-7 in single precision.

    Examples
    --------
    >>> import numpy as np, fastjl
    >>> t = np.linspace(0, 1, 1000)
    >>> result = fastjl.lstsq(np.column_stack([t**0, t, t]), 3 + 4 * t)
    >>> result.x.round(6), result.rank
    (array([3., 2., 2.]), 2)
    """
    M, b = _checked("M", M), _checked("b", b)
    if is_sparse(b):
        raise TypeError("b is sparse; expected a dense array, such as b.toarray()")
    if M.ndim != 2 or not 0 < M.shape[1] <= M.shape[0]:
        raise ValueError(f"M has shape {M.shape}; expected (n, d) with n >= d >= 1")
    if b.ndim not in (1, 2) or b.shape[0] != M.shape[0] or not b.size:
        n = M.shape[0]
        raise ValueError(f"b has shape {b.shape}; expected ({n},) or ({n}, k) with k >= 1")
    if (backend := backend_for(M)) is not backend_for(b):
        raise ValueError("M and b are on different devices; expected both on one")
    ridge, seed = checks.real("ridge", ridge, closed="["), resolve_seed(seed)

    def solve() -> LeastSquares:
        problem = Problem(backend, M, b.reshape(len(b), -1), ridge, seed)
        method, (X, rank, iterations) = choice.solve(problem)
        x, norms = problem.as_given(X)
        x, norms = (x, on_host(norms)) if b.ndim == 2 else (x[:, 0], float(norms[0]))
        return LeastSquares(x, rank, norms, iterations, method)

    return backend.run(solve)


def _checked(name: str, given: Array) -> Array:
    x = as_input(given)
    if isinstance(x, np.ndarray) or is_cupy(x) or (is_sparse(x) and not is_on_gpu(x)):
        return x
    raise TypeError(
        f"{name} is a {type(given).__module__}.{type(given).__qualname__}; expected a NumPy or "
        "CuPy array, or a SciPy sparse matrix. For a tensor, numpy.from_dlpack or cupy.from_dlpack "
        "makes one without a copy"
    )
