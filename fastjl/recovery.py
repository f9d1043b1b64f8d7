"""Matrix-free l1 recovery."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from fastjl import checks
from fastjl.backends import backend_for, is_cupy
from fastjl.backends.base import Backend
from fastjl.backends.dtypes import FLOAT64, Array, result_dtype
from fastjl.operators.inputs import as_input, on_host
from fastjl.operators.operator import Operator
from fastjl.operators.user_matrix import MatrixLike, as_operator
from fastjl.streams import Seed, Stream, resolve_seed

_CHECK_EVERY = 20  # steps. A check costs about one step
_POWER_STEPS = 60  # to estimate |Phi|, from below
_STEP_MARGIN = 0.95  # the step must stay under 1 / |Phi|
# The usual restart rules of this method. Restart when a step's length, relative to the first since
# the last restart, is under the first; or is under the second and grows again; or when the steps
# since that restart are over the third share of all.
_SUFFICIENT_DECAY, _NECESSARY_DECAY, _LONGEST_SHARE = 0.2, 0.8, 0.36
_LEAST_TRAVEL = 1e-14  # shorter moves are rounding, and say nothing about the balance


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
        Of |x - true x|, from the measurements held out.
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
    tol: float = 1e-6,
    max_iterations: int = 20_000,
    seed: Seed = 0,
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
    tol : float
        It stops when the misfit and the duality gap are both under this, relatively.
    max_iterations : int
        It stops there in any case, and warns.
    seed : int, Generator, RandomState or None
        Chooses the measurements to hold out.

    Returns
    -------
    Recovery
        The signal `x`, and how the solver fared.

    Notes
    -----
    It finds x = dictionary @ z with the least |z|_1 such that |A x - y|_2 <= noise, by the
    restarted Halpern form of the primal-dual hybrid gradient method.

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
    settings = checks.real("tol", tol, 0, 1), checks.integer("max_iterations", max_iterations)
    used = np.ones(m)
    used[Stream(resolve_seed(seed), "holdout").sample(holdout, m)] = 0
    backend = backend_for(y)

    def solve() -> Recovery:
        given = backend.cast(y, result_dtype(y.dtype, Phi.dtype.kind == "c", FLOAT64))
        mask = backend.upload(used)
        problem = _BasisPursuit(backend, Phi, given, mask, noise)
        z, converged, iterations = problem.solve(*settings)
        estimate = None
        if holdout:
            estimate = problem.norm((Phi.matvec(z) - given) * (1 - mask)) * math.sqrt(m / holdout)
        return Recovery(z if basis is None else basis.matvec(z), converged, iterations, z, estimate)

    result: Recovery = backend.run(solve)
    if not result.converged:
        message = f"recover did not reach tol={tol} in {result.iterations} iterations"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return result


class _BasisPursuit:
    """Minimises |z|_1 subject to |Phi z - y| <= noise, by restarted Halpern PDHG.

    A step of the primal-dual hybrid gradient method (PDHG) shrinks the primal z and raises the
    dual u. Halpern's iteration reflects that step, and pulls it toward an anchor with weight
    1 / (age + 1). A restart moves the anchor to the current point, and resets `balance`, the ratio
    of the dual step to the primal one, by how far each has travelled.
    """

    def __init__(
        self, backend: Backend, Phi: Operator, y: Array, mask: Array, noise: float
    ) -> None:
        self.backend, self.xp, self.Phi, self.adjoint, self.mask = (
            backend,
            backend.xp,
            Phi,
            Phi.H,
            mask,
        )
        largest = float(self.xp.abs(y).max())
        if not math.isfinite(largest):
            raise ValueError("y holds NaN or infinity; expected finite measurements")
        self.scale = largest or 1.0
        self.y, self.noise = y * mask / self.scale, noise / self.scale

    def norm(self, v: Array) -> float:
        return math.sqrt(
            float((v.real * v.real).sum() + ((v.imag * v.imag).sum() if v.dtype.kind == "c" else 0))
        )

    def forward(self, z: Array) -> Array:
        return self.Phi.matvec(z) * self.mask

    def solve(self, tol: float, max_iterations: int) -> tuple[Array, bool, int]:
        z, u = self.adjoint.matvec(self.y * 0), self.y * 0
        if self.norm(self.y) <= self.noise:
            return z, True, 0
        step = _STEP_MARGIN / self._operator_norm()
        balance = math.sqrt(len(self.y)) / self.norm(self.y)
        anchor, age, first_move, last_move = (z, u), 0, math.inf, math.inf
        for iteration in range(1, max_iterations + 1):
            z_next = self._shrink(z - step / balance * self.adjoint.matvec(u), step / balance)
            z_far = 2 * z_next - z
            u_next = u + step * balance * (self.forward(z_far) - self.y)
            if self.noise:
                u_next *= max(0.0, 1 - step * balance * self.noise / (self.norm(u_next) or 1.0))
            age += 1
            if age == 1 or age % _CHECK_EVERY == 0:
                if self._is_optimal(z_next, u_next, tol):
                    return z_next * self.scale, True, iteration
                move = math.hypot(balance * self.norm(z_next - z), self.norm(u_next - u))
                first_move = move if age == 1 else first_move
                stalled = last_move < move < _NECESSARY_DECAY * first_move
                last_move = move
                decayed = move < _SUFFICIENT_DECAY * first_move
                if age > 1 and (decayed or stalled or age > _LONGEST_SHARE * iteration):
                    travel = self.norm(z_next - anchor[0]), self.norm(u_next - anchor[1])
                    if min(travel) > _LEAST_TRAVEL:
                        balance = math.sqrt(balance * travel[1] / travel[0])
                    z, u = anchor = z_next, u_next
                    age = 0
                    continue
            pull = 1 / (age + 1)
            z = (1 - pull) * z_far + pull * anchor[0]
            u = (1 - pull) * (2 * u_next - u) + pull * anchor[1]
        return z_next * self.scale, False, max_iterations

    def _shrink(self, v: Array, amount: float) -> Array:
        return v * (1 - amount / self.xp.maximum(self.xp.abs(v), amount))

    def _operator_norm(self) -> float:
        v = self.backend.upload(Stream(0, "power").normals(range(len(self.y)))) * self.mask
        for _ in range(_POWER_STEPS):
            v = self.forward(self.adjoint.matvec(v / self.norm(v)))
            if not 0 < self.norm(v) < math.inf:
                raise ValueError("A is zero or not finite; expected a usable measurement matrix")
        return math.sqrt(self.norm(v))

    def _is_optimal(self, z: Array, u: Array, tol: float) -> bool:
        if self.norm(self.forward(z) - self.y) > self.noise + tol * self.norm(self.y):
            return False
        primal = float(self.xp.abs(z).sum())
        dual = -float((u.conj() * self.y).real.sum()) - self.noise * self.norm(u)
        dual /= max(1.0, float(self.xp.abs(self.adjoint.matvec(u)).max()))  # now feasible
        return primal - dual <= tol * primal
