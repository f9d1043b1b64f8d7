"""The l1 solver."""

import math

import numpy as np

from fastjl.backends.common.dtypes import Array
from fastjl.operators.inputs import on_host
from fastjl.recovery.measuring import Measuring, norm
from fastjl.streams import Stream

_CHECK_EVERY = 20  # steps. A check costs about one step
_POWER_STEPS = 60  # to estimate |Phi|, from below
_STEP_MARGIN = 0.95  # the step must stay under 1 / |Phi|
# The usual restart rules of this method. Restart when a step's length, relative to the first since
# the last restart, is under the first; or is under the second and grows again; or when the steps
# since that restart are over the third share of all.
_SUFFICIENT_DECAY, _NECESSARY_DECAY, _LONGEST_SHARE = 0.2, 0.8, 0.36
_LEAST_TRAVEL = 1e-14  # shorter moves are rounding, and say nothing about the balance

# The default stopping rule. A signal that is not recovered exactly leaves a solution with as many
# non-zeros as equations, whose smallest are far below its error. Solving beyond them gains nothing.
_EXACT_TOL, _LOOSEST_TOL = 1e-6, 1e-2
_TAIL_FROM = 0.8  # of the equations: no signal with that many non-zeros is recovered ...
_MOST_EQUATIONS = 0.75  # ... while they are under this share of the unknowns
_SHARE_OF_NOISE, _MISFIT_PER_GAP = 0.01, 0.01


class BasisPursuit:
    """Minimises |z|_1 subject to |Phi z - y| <= noise, by restarted Halpern PDHG.

    A step of the primal-dual hybrid gradient method (PDHG) shrinks the primal z and raises the
    dual u. Halpern's iteration reflects that step, and pulls it toward an anchor with weight
    1 / (age + 1). A restart moves the anchor to the current point, and resets `balance`, the ratio
    of the dual step to the primal one, by how far each has travelled.
    """

    def __init__(self, measuring: Measuring, y: Array, mask: Array, noise: float) -> None:
        self.measuring, self.backend, self.xp = measuring, measuring.backend, measuring.backend.xp
        self.mask, self.measurements = mask, float(mask.sum())
        largest = float(self.xp.abs(y).max())
        if not math.isfinite(largest):
            raise ValueError("y holds NaN or infinity; expected finite measurements")
        self.scale = largest or 1.0
        self.y, self.noise = y * mask / self.scale, noise / self.scale

    def forward(self, z: Array) -> Array:
        return self.measuring.forward(self.measuring.signal(z)) * self.mask

    def adjoint(self, u: Array) -> Array:
        return self.measuring.signal_adjoint(self.measuring.adjoint(u))

    def solve(self, tol: float | None, max_iterations: int) -> tuple[Array, bool, int]:
        z, u = self.adjoint(self.y * 0), self.y * 0
        if norm(self.y) <= self.noise:
            return z, True, 0
        step = _STEP_MARGIN / self._operator_norm()
        balance = math.sqrt(len(self.y)) / norm(self.y)
        anchor, age, first_move, last_move = (z, u), 0, math.inf, math.inf
        for iteration in range(1, max_iterations + 1):
            z_next = self._shrink(z - step / balance * self.adjoint(u), step / balance)
            z_far = 2 * z_next - z
            u_next = u + step * balance * (self.forward(z_far) - self.y)
            if self.noise:
                u_next *= max(0.0, 1 - step * balance * self.noise / (norm(u_next) or 1.0))
            age += 1
            if age == 1 or age % _CHECK_EVERY == 0:
                if self._is_optimal(z_next, u_next, tol):
                    return z_next * self.scale, True, iteration
                move = math.hypot(balance * norm(z_next - z), norm(u_next - u))
                first_move = move if age == 1 else first_move
                stalled = last_move < move < _NECESSARY_DECAY * first_move
                last_move = move
                decayed = move < _SUFFICIENT_DECAY * first_move
                if age > 1 and (decayed or stalled or age > _LONGEST_SHARE * iteration):
                    travel = norm(z_next - anchor[0]), norm(u_next - anchor[1])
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
            v = self.forward(self.adjoint(v / norm(v)))
            if not 0 < norm(v) < math.inf:
                raise ValueError("A is zero or not finite; expected a usable measurement matrix")
        return math.sqrt(norm(v))

    def _is_optimal(self, z: Array, u: Array, tol: float | None) -> bool:
        misfit = (norm(self.forward(z) - self.y) - self.noise) / norm(self.y)
        if misfit > (tol or _MISFIT_PER_GAP * _LOOSEST_TOL):
            return False
        gap_tol = tol or self._default_tol(z)
        if misfit > (tol or max(_EXACT_TOL, _MISFIT_PER_GAP * gap_tol)):
            return False
        primal = float(self.xp.abs(z).sum())
        dual = -float((u.conj() * self.y).real.sum()) - self.noise * norm(u)
        dual /= max(1.0, float(self.xp.abs(self.adjoint(u)).max()))  # now feasible
        return primal - dual <= gap_tol * primal

    def _default_tol(self, z: Array) -> float:
        floor = _SHARE_OF_NOISE * self.noise / norm(self.y)
        per_measurement = 2 if self.y.dtype.kind == "c" and z.dtype.kind != "c" else 1
        equations = per_measurement * self.measurements
        if equations <= _MOST_EQUATIONS * len(z):
            sizes, small = on_host(self.xp.abs(z)), len(z) - math.ceil(_TAIL_FROM * equations)
            tail = np.partition(sizes, small)[:small]
            floor = max(floor, float(tail.sum()) / (float(sizes.sum()) or 1.0))
        return min(_LOOSEST_TOL, max(_EXACT_TOL, floor))
