"""The one table of operator kinds.

A constructor's name is its kind, which users have stored. None may be renamed or removed.
"""

import inspect
from collections.abc import Callable, Mapping

from fastjl import checks
from fastjl.families.automatic import chosen_method
from fastjl.families.block_sors import block_sors, factor
from fastjl.families.combinators import blockwise, hashed, with_random_signs
from fastjl.families.convolution import block_diagonal, partial_circulant, random_convolution
from fastjl.families.deterministic import devore, modular_binary
from fastjl.families.orthonormal_system import orthonormal_system
from fastjl.families.outer_sketch import from_sides, outer_step
from fastjl.families.random_hadamard import random_hadamard
from fastjl.families.rotation import first_outputs, rotation
from fastjl.families.sketch import sketch
from fastjl.families.sors import sors
from fastjl.families.unstructured import gaussian, orthoprojector, rademacher, sparse_sign
from fastjl.families.walsh_hadamard import walsh_hadamard
from fastjl.operators.operator import Operator, added, adjoint, columns, product, scaled, transpose
from fastjl.operators.user_matrix import matrix
from fastjl.streams import Seed


def _by_name(*constructors: Callable[..., Operator]) -> dict[str, Callable[..., Operator]]:
    return {constructor.__name__: constructor for constructor in constructors}


# These take (m, n) and a seed, so the estimator and the command line offer them as methods.
FAMILIES = _by_name(
    sketch,
    sors,
    block_sors,
    gaussian,
    rademacher,
    orthoprojector,
    sparse_sign,
    partial_circulant,
    random_convolution,
    block_diagonal,
    devore,
    modular_binary,
    orthonormal_system,
) | {"rotation": first_outputs}
KINDS = FAMILIES | _by_name(
    rotation,
    random_hadamard,
    with_random_signs,
    hashed,
    blockwise,
    walsh_hadamard,
    factor,
    matrix,
    adjoint,
    transpose,
    columns,
    product,
    scaled,
    added,
    outer_step,
)
KINDS["outer_sketch"] = from_sides


AUTO = "auto"
METHODS = AUTO, *FAMILIES


def construct(
    method: str, m: int, n: int, seed: Seed, options: Mapping[str, object], eps: float | None = None
) -> Operator:
    """`eps` is the distortion that m was chosen for. The method "auto" takes no options."""
    if checks.choice("method", method, METHODS) == AUTO:
        method, options = chosen_method(*checks.shape(m, n), eps)
    constructor = FAMILIES[method]
    try:
        inspect.signature(constructor).bind(m, n, seed=seed, **options)
    except TypeError as error:
        raise ValueError(f"wrong options for {method}: {error}") from None
    return constructor(m, n, seed=seed, **options)
