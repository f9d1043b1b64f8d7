"""An embedding of matrices that can be applied to a sum of outer products without forming it.

The rules here are part of what a seed means, so none may change.
docs/evidence/gradients.md has the reasons.
"""

import math
from collections.abc import Sequence
from functools import cache, partial
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from fastjl import checks
from fastjl.backends.common import tables
from fastjl.backends.common.bits import power_from
from fastjl.backends.common.dtypes import Array, OnGpu, Precision
from fastjl.backends.common.sketch_table import Draw, Sketch, TileShape
from fastjl.maps import transforms
from fastjl.maps.algebra import Diagonal, Product
from fastjl.maps.base import Map
from fastjl.maps.leaf import Leaf
from fastjl.maps.outer import DiagonalBlocks
from fastjl.operators.inputs import adapter_name, adapters
from fastjl.operators.operator import Operator
from fastjl.operators.recipes import Recipe
from fastjl.streams import Indices, Seed, Stream, as_array, resolve_seed

_MOST_DEFAULT_BLOCKS = 128
_LEAST_LANES, _MOST_ROWS = 16, 128  # of a tile of `sketch`
_STEPS = "left", "right", "fold"


class OuterSketch(Operator):
    """An `Operator` from `fastjl.outer_sketch`, which can also embed a matrix from its factors."""

    _blocks: DiagonalBlocks
    # Its steps as operators, which torch can differentiate.
    _left: Operator
    _right: Operator
    _fold: Operator | None

    def __init__(self, recipe: Recipe, linear: Map) -> None:
        super().__init__(recipe, linear)
        blocks, fold = (
            (linear.right, linear.left) if isinstance(linear, Product) else (linear, None)
        )
        vars(self)["_blocks"] = blocks
        assert isinstance(blocks, DiagonalBlocks)
        for name, step in zip(_STEPS, (blocks.left, blocks.right, fold), strict=True):
            own_recipe = Recipe("outer_step", {**recipe.parameters, "step": name})
            vars(self)[f"_{name}"] = step and Operator(own_recipe, step)

    @property
    def sides(self) -> tuple[int, int]:
        """(rows, columns): the shape of the matrices that it embeds."""
        return self._left.shape[1], self._right.shape[1]

    @property
    def width(self) -> int:
        """The length p to which each side is embedded."""
        return self._recipe.parameters["width"]

    @overload
    def apply_outer(
        self, left: OnGpu, right: OnGpu, *, out: Array = None, dtype: Precision = None
    ) -> OnGpu: ...
    @overload
    def apply_outer(
        self, left: NDArray[Any], right: NDArray[Any], *, out: Array = None, dtype: Precision = None
    ) -> NDArray[Any]: ...
    @overload
    def apply_outer(
        self, left: object, right: object, *, out: Array = None, dtype: Precision = None
    ) -> Array: ...
    def apply_outer(
        self, left: Array, right: Array, *, out: Array = None, dtype: Precision = None
    ) -> Array:
        """Embed G = left.T @ right, a sum of T outer products, without forming it.

        The result is that of `apply` on the flattened G. On tensors it is differentiable.

        Parameters
        ----------
        left : array
            Of shape (..., T, rows), from NumPy, CuPy or PyTorch.
        right : array
            Of shape (..., T, columns), with the same leading axes.
        out : array, optional
            Where to put the result, as for `apply`.
        dtype : dtype, optional
            As for `apply`. 16-bit factors are summed in float32.

        Returns
        -------
        array
            Of shape (..., m).

        Examples
        --------
        >>> import numpy as np, fastjl
        >>> left, right = np.ones((8, 5, 300)), np.ones((8, 5, 200))
        >>> fastjl.outer_sketch(64, (300, 200), seed=0).apply_outer(left, right).shape
        (8, 64)
        """
        adapter = getattr(adapters, adapter_name(type(left)))
        if not hasattr(adapter, "apply_outer"):
            adapter = getattr(adapters, adapter_name(object))  # which says what is wrong
        return adapter.apply_outer(self, left, right, out, dtype)

    def __repr__(self) -> str:
        return f"outer_sketch({self.shape[0]}, {self.sides}, width={self.width}, seed={self.seed})"


def outer_sketch(
    m: int, sides: Sequence[int], *, width: int | None = None, seed: Seed = None
) -> OuterSketch:
    """Make an embedding of matrices that can be applied to their factors, as of a layer's gradient.

    For a matrix that is a sum of T outer products, `apply_outer` costs about
    T * (rows + columns + m), where forming it would cost T * rows * columns.

    Parameters
    ----------
    m : int
        The length of an embedded matrix. It may exceed rows * columns. Powers of two are best.
    sides : pair of int
        (rows, columns): the shape of a matrix.
    width : int, optional
        The length p to which each side is embedded first. More is slower, and more accurate for
        matrices of low rank. It is rounded up to a power of two from sqrt(m) to m. The default
        is the largest up to 11.3 * sqrt(m).
    seed : int, Generator, RandomState or None
        The same integer always gives the same matrix. Otherwise one is drawn, and kept as the
        operator's `seed`.

    Returns
    -------
    OuterSketch
        Of shape (m, rows * columns).

    Notes
    -----
    With independent sketches L and R from each side to p, it keeps the diagonal blocks of
    L @ G @ R.T, each k x k with k = m / p, times p / sqrt(m). A side of at most p is embedded
    isometrically. One of at most k is kept as it is, and the other side gets all the width.

    A squared norm of 1 has a variance of about 2 / m + 4 / p for a matrix of rank one. That falls
    towards a Gaussian matrix's 2 / m as the rank grows.

    Examples
    --------
    >>> import numpy as np, fastjl
    >>> rng = np.random.default_rng(0)
    >>> left, right = rng.standard_normal((5, 300)), rng.standard_normal((5, 200))
    >>> A = fastjl.outer_sketch(64, (300, 200), seed=0)
    >>> np.allclose(A.apply_outer(left, right), A @ (left.T @ right).ravel())
    True
    """
    if isinstance(sides, str) or not isinstance(sides, Sequence | np.ndarray) or len(sides) != 2:
        raise TypeError(f"sides must be (rows, columns), got {checks.described(sides)}")
    return from_sides(m, sides[0], sides[1], width, seed)


def from_sides(m: int, rows: int, columns: int, width: int | None, seed: Seed) -> OuterSketch:
    """The kind "outer_sketch" of saved files, whose parameters are single numbers."""
    m = checks.integer("m", m, high=checks.MAX_ROWS)
    rows, columns = checks.integer("rows", rows), checks.integer("columns", columns)
    checks.integer("rows * columns", rows * columns, high=checks.MAX_COLUMNS)
    seed, size = resolve_seed(seed), power_from(m)
    if width is None:
        width = 1 << ((_MOST_DEFAULT_BLOCKS * size).bit_length() - 1) // 2
    width = min(size, power_from(max(checks.integer("width", width), math.isqrt(size - 1) + 1)))
    blocks = _blocks(m, rows, columns, width, seed)
    linear = blocks if blocks.m == m else Product(_fold(m, blocks.m, seed), blocks)
    parameters = {"m": m, "rows": rows, "columns": columns, "width": width, "seed": seed}
    return OuterSketch(Recipe("outer_sketch", parameters), linear)


def outer_step(m: int, rows: int, columns: int, width: int, seed: int, step: str) -> Operator:
    """Its name is a kind in exported torch programs."""
    whole = from_sides(m, rows, columns, width, seed)
    if (found := getattr(whole, f"_{checks.choice('step', step, _STEPS)}")) is None:
        raise ValueError(f"{whole} has no {step}")
    return found


def _blocks(m: int, rows: int, columns: int, width: int, seed: int) -> DiagonalBlocks:
    short, count = min(rows, columns), width**2 // power_from(m)
    if short > width // count:
        left, right = (_side(width, n, count, seed, i) for i, n in enumerate((rows, columns)))
        return DiagonalBlocks(left, right, count)
    long_width = power_from(-(-m // short))
    if rows > columns:
        return DiagonalBlocks(_side(long_width, rows, 1, seed, 0), Diagonal(columns), 1)
    return DiagonalBlocks(Diagonal(rows), _side(long_width, columns, 1, seed, 1), 1)


def _side(width: int, n: int, blocks: int, seed: int, substream: int) -> Map:
    """A sketch with a band for each block at least, so that every column meets every block."""
    rows = max(min(blocks, _MOST_ROWS), 128 if width > 4096 else 64 if width > 1024 else 32)
    shape = TileShape(rows, max(_LEAST_LANES, width // rows))
    if n <= width < shape.size:  # a whole tile is orthogonal, but this one would be folded
        order = cache(partial(Stream(seed, "rows", substream).sample, width, width))
        signs = Stream(seed, "signs", substream)
        return transforms.sampled(
            tables.Sampling("hadamard", width, range(n), width, order, signs, 1.0)
        )
    return Leaf(
        Sketch(shape, width, range(n), cache(partial(Draw.of, shape, width, seed, substream)))
    )


def _fold(m: int, size: int, seed: int) -> Map:
    signs = Stream(seed, "buckets")

    def build(columns: Indices) -> tuple[NDArray[Any], NDArray[Any]]:
        return as_array(columns) % m, signs.signs(columns).astype(np.float64)

    return Leaf(tables.Sparse(m, range(size), 1, build))
