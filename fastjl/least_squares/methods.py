"""The four ways to solve a problem. All but QR may give up, by returning None or by OutOfSteps."""

import math
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from fastjl.backends.common.dtypes import FLOAT64, Array, precision_of
from fastjl.families.sketch import sketch
from fastjl.least_squares.problem import Problem
from fastjl.least_squares.refinement import ByLengths, ByTriangle, Iteration, OutOfSteps, norms
from fastjl.least_squares.triangle import Triangle

_MOST_STEPS = 150
_BLOCK_ROWS_PER_COLUMN, _BLOCKS_PER_CHUNK = 8, 32
SAMPLED_ROWS_PER_COLUMN = 3


class Solution(NamedTuple):
    X: Array
    rank: int
    iterations: int


def _stack(problem: Problem, rows: int) -> Array:
    """Room for rows of M beside those of B, in LAPACK's order."""
    return problem.xp.empty((rows, problem.d + problem.B.shape[1]), problem.dtype, "F")


def _triangle(problem: Problem, top: Array) -> Triangle | None:
    """Adds the ridge. There is none if the factorisation overflowed."""
    top = problem.damped(top, problem.ridge**0.5) if problem.ridge else top
    if (triangle := Triangle(problem, top)).is_finite:
        return triangle
    problem.refuse_non_finite()
    return None


def _block_height(problem: Problem) -> int:
    in_cache = problem.backend.chunk_elements // _BLOCKS_PER_CHUNK
    return max(_BLOCK_ROWS_PER_COLUMN * problem.d, in_cache // (problem.d + problem.B.shape[1]))


def _reduced_in_blocks(problem: Problem) -> Array:
    """They are merged in pairs, since adding each to one triangle would pile up its rounding."""
    d, factoring = problem.d, problem.factoring
    tops: list[Array] = []
    for count, (rows, block) in enumerate(problem.blocks(_block_height(problem)), 1):
        stack = _stack(problem, len(block))
        stack[:, :d], stack[:, d:] = block, problem.B[rows]
        if len(block) >= d:
            tops.append(factoring.reduced(stack, d))
        else:
            tops.append(factoring.merged(tops.pop(), stack, False))
        for _ in range(min(len(tops), (count & -count).bit_length()) - 1):
            tops[-2:] = [factoring.merged(tops[-2], tops[-1], True)]
    return reduce(partial(factoring.merged, are_triangular=True), tops[::-1])


def by_qr(given: Problem) -> Solution:
    """In single precision, a factor's rounding could not be told from a condition of 1e6."""
    top = _reduced_in_blocks(problem := given.in_double_precision())
    if not (triangle := _triangle(problem, top)):
        raise OverflowError("the lengths of M's columns overflow; expected smaller numbers")
    null_share = triangle.null_share
    if not triangle.is_above(doubtful := triangle.doubtful_share):
        weak, shares = triangle.weak_directions(doubtful)
        if (shares > null_share).any():
            weak, shares = triangle.measured(weak)
        triangle.leave_out(weak[:, shares <= null_share])
    return Solution(triangle.shortest(triangle.solution()), triangle.rank, 0)


def _refined(triangle: Triangle, start: Array) -> Solution:
    iteration = Iteration(triangle.problem, ByTriangle(triangle), _MOST_STEPS)
    return Solution(triangle.shortest(iteration.refined(start)), triangle.rank, iteration.steps)


def by_sketch(problem: Problem, m: int) -> Solution | None:
    """It starts from the sketched problem's solution, since starting from zero is unstable."""
    d, A, stack = problem.d, sketch(m, problem.n, seed=problem.seed), _stack(problem, m)
    A.apply(problem.M, 0, out=stack[:, :d], dtype=problem.dtype)
    A.apply(problem.B, 0, out=stack[:, d:])
    if not (triangle := _triangle(problem, problem.factoring.reduced(stack, d))):
        return None
    del stack
    if not triangle.is_above(doubtful := triangle.doubtful_share):
        if triangle.is_above(null_share := triangle.null_share):
            return None
        weak, shares = triangle.weak_directions(doubtful)
        if not shares.size or (shares > null_share).any():
            return None
        # A sketch can lose a direction that M has.
        mixed = weak @ problem.random(1, weak.dtype)[: shares.size]
        image = float(problem.gradient(mixed / triangle.lengths, False)[1][0]) ** 0.5
        if image > 2 * null_share * triangle.largest * norms(mixed)[0]:
            return None
        triangle.leave_out(weak)
    return _refined(triangle, triangle.solution())


def by_exacter_sketch(problem: Problem, m: int) -> Solution | None:
    """For a problem in single precision that is too near singular for a sketch in that."""
    return by_sketch(problem.in_double_precision(), m)


def _from_gram(problem: Problem, gram: Array, ridge: float) -> Triangle | None:
    """If it is well conditioned, which no rounding of singular equations can be."""
    xp, limits = problem.xp, np.finfo(problem.dtype)
    gram = gram.astype(problem.dtype, copy=False)
    gram[xp.diag_indices(problem.d)] += ridge
    if not gram.diagonal().real.min() > limits.tiny / limits.eps**2:
        return None
    triangle = Triangle(problem, problem.factoring.cholesky(gram))
    return triangle if triangle.is_above(math.sqrt(1000 * limits.eps)) else None


def by_normal_equations(problem: Problem) -> Solution | None:
    M, n, d, xp = problem.M, problem.n, problem.d, problem.xp
    if problem.is_sparse:
        gram = problem.backend.sparse_gram(M)
    else:
        # A sample of the rows shows cheaply whether there is any hope.
        spacing = n // (SAMPLED_ROWS_PER_COLUMN * d)
        sample = xp.ascontiguousarray(problem.backend.cast(M[::spacing], problem.dtype))
        if not _from_gram(problem, sample.conj().T @ sample, problem.ridge / spacing):
            return None
        gram = xp.zeros((d, d), np.promote_types(problem.dtype, FLOAT64))
        for _, block in problem.blocks(2 * _block_height(problem)):
            gram += block.conj().T @ block
    if not (triangle := _from_gram(problem, gram, problem.ridge)):
        return None
    return _refined(triangle, xp.zeros((d, problem.B.shape[1]), problem.dtype))


def by_conjugate_gradients(problem: Problem, most_steps: int) -> Solution | None:
    """For a sparse M. With no factor, only a ridge or a trial shows that it has full rank."""
    M, real = problem.M, precision_of(problem.dtype)
    squared = type(M)((abs(M.data) ** 2, M.indices, M.indptr), M.shape)
    lengths = np.sqrt(squared.T @ np.ones(problem.n, real) + problem.ridge)[:, None]
    del squared
    if not np.finfo(real).tiny ** 0.25 < lengths.min() <= lengths.max() < math.inf:
        return None
    by = ByLengths(lengths, problem.ridge**0.5 / float(lengths.max()))
    iteration = Iteration(problem, by, most_steps)
    # The top singular value is near 1, unless the entries have one sign. Then this is its vector.
    ones = np.ones((problem.d, 1), problem.dtype)
    by.largest = max(1, math.sqrt(norms(iteration.gradient(ones, False)[0])[0] / problem.d**0.5))
    if not problem.ridge:
        by.smallest = by.assumed = _smallest_by_trial(iteration)
    X = iteration.refined(np.zeros((problem.d, problem.B.shape[1]), problem.dtype))
    return Solution(X, problem.d, iteration.steps)


def _smallest_by_trial(iteration: Iteration) -> float:
    """From a random start with no targets, all must vanish. What lasts longest is the weakest."""
    start = iteration.problem.random(1, iteration.problem.dtype)
    first, goal = norms(start)[0], 1e-4
    descent = iteration.descent(start, iteration.gradient(start, False)[0])
    for steps, (X, gradient, _) in enumerate(descent, 1):
        if (left := norms(X)[0]) <= goal:
            break
        if norms(gradient)[0] < 1e-4 * left:  # a singular value of 0.01, or less
            raise OutOfSteps
        iteration.check_progress(first / goal, left / goal, steps)
    return math.sqrt(norms(gradient)[0] / left) / 2 if left else 1.0
