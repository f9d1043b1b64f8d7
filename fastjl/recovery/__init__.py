"""Matrix-free l1 recovery."""

import warnings
from dataclasses import dataclass

import numpy as np

from fastjl import checks
from fastjl.array_kinds import is_cupy
from fastjl.backends import backend_for
from fastjl.backends.common.dtypes import FLOAT64, Array, result_dtype
from fastjl.operators.inputs import as_input, on_host
from fastjl.operators.user_matrix import MatrixLike, as_operator
from fastjl.recovery.holdout import Holdout
from fastjl.recovery.measuring import Measuring
from fastjl.recovery.solver import BasisPursuit
from fastjl.streams import Seed, Stream, resolve_seed


@dataclass(frozen=True, eq=False)
class Recovery:
    """The signal that `fastjl.recover` found, and how the solver fared.

    Attributes
    ----------
    x : array
        The signal.
    converged : bool
        The problem was solved to `tol`. That alone does not make x the true signal.
    iterations : int
        The solver's steps.
    coefficients : array
        Of x in the dictionary.
    error_estimate : float or None
        Of the distance from x to the true signal, from the measurements held out.
    """

    x: Array
    converged: bool
    iterations: int
    coefficients: Array
    error_estimate: float | None


def recover(
    A: MatrixLike,
    y: Array,
    *,
    noise: float = 0.0,
    dictionary: MatrixLike | None = None,
    holdout: int = 0,
    tol: float | None = None,
    max_iterations: int = 20_000,
    seed: Seed = 0,
    real: bool = False,
) -> Recovery:
    """Reconstruct a sparse signal from fewer measurements than it has entries.

    Parameters
    ----------
    A : Operator, array, sparse matrix or LinearOperator
        The measurement matrix.
    y : array
        The m measurements. The solver runs on their device, in double precision.
    noise : float
        A bound on the length of their error.
    dictionary : the same as A, optional
        A matrix in whose columns the signal is sparse. By default it is sparse as it is.
    holdout : int
        How many measurements to keep from the solver, to estimate its error.
    tol : float, optional
        It stops when the misfit and the duality gap are both under this, relatively. By default
        that is 1e-6, or up to 0.01 once noise or a signal that is not sparse leaves a far larger
        error in any case.
    max_iterations : int
        It stops there in any case, and warns.
    seed : int, Generator, RandomState or None
        Chooses the measurements to hold out.
    real : bool
        The signal is known to be real. Each complex measurement then counts as two.

    Returns
    -------
    Recovery
        The signal `x`, and how the solver fared.

    Notes
    -----
    By the restarted Halpern form of the primal-dual hybrid gradient method, it finds::

        x = dictionary @ z, with the least norm(z, 1) such that norm(A @ x - y) <= noise

    With `real`, x is the real part of that product.

    References
    ----------
    Morgenshtern, lecture notes "Compressed Sensing - Randomized Sampling" (2019), Theorem 2.
    For `holdout`: Krahmer and Ward, "New and Improved Johnson-Lindenstrauss Embeddings via the
    Restricted Isometry Property" (2011), section 4.5.

    Examples
    --------
    >>> import numpy as np, fastjl
    >>> x = np.zeros(512)
    >>> x[[7, 100, 300]] = 1, -2, 3
    >>> A = fastjl.sors(64, 512, seed=0)
    >>> np.allclose(fastjl.recover(A, A @ x).x, x, atol=1e-4)
    True
    """
    operator = as_operator("A", A)
    basis = None if dictionary is None else as_operator("dictionary", dictionary)
    Phi = operator if basis is None else operator @ basis
    m = Phi.shape[0]
    y = as_input(y)
    y = y if is_cupy(y) else on_host(y)
    if y.shape != (m,):
        raise ValueError(f"y has shape {y.shape}; expected ({m},)")
    noise = checks.real("noise", noise, closed="[")
    holdout = checks.integer("holdout", holdout, 0, m - 1)
    tol = None if tol is None else checks.real("tol", tol, 0, 1)
    max_iterations = checks.integer("max_iterations", max_iterations)
    if checks.flag("real", real) and y.dtype.kind == "c" and operator.dtype.kind != "c":
        raise ValueError("y is complex, but a real A measures a real signal in real numbers")
    seed, used = resolve_seed(seed), np.ones(m)
    used[Stream(seed, "holdout").sample(holdout, m)] = 0
    backend, dtype = backend_for(y), result_dtype(y.dtype, Phi.dtype.kind == "c", FLOAT64)
    measuring = Measuring(backend, operator, basis, is_real=real or dtype.kind != "c")

    def solve() -> Recovery:
        is_real = real and operator.dtype.kind != "c"  # whatever the dictionary is
        given, mask = backend.cast(y, FLOAT64 if is_real else dtype), backend.upload(used)
        z, converged, iterations = BasisPursuit(measuring, given, mask, noise).solve(
            tol, max_iterations
        )
        x = measuring.signal(z)
        estimate = Holdout(measuring, mask, seed).error_estimate(x, given) if holdout else None
        return Recovery(x, converged, iterations, z, estimate)

    result: Recovery = backend.run(solve)
    if not result.converged:
        target = "its tolerance" if tol is None else f"tol={tol}"
        message = f"recover did not reach {target} in {result.iterations} iterations"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return result
