"""The constructors that take a shape, by name, for tools that let users choose one."""

import inspect
from collections.abc import Callable
from typing import Any

from fastjl import checks
from fastjl.operators.block_sors import block_sors
from fastjl.operators.convolution import block_diagonal, partial_circulant, random_convolution
from fastjl.operators.deterministic import devore, modular_binary
from fastjl.operators.operator import Operator
from fastjl.operators.orthonormal_system import orthonormal_system
from fastjl.operators.sors import sors
from fastjl.operators.unstructured import gaussian, orthoprojector, rademacher, sparse_sign
from fastjl.streams import Seed

_CONSTRUCTORS: tuple[Callable[..., Operator], ...] = (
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
)
FAMILIES = {constructor.__name__: constructor for constructor in _CONSTRUCTORS}


def construct(method: str, m: int, n: int, seed: Seed, options: dict[str, Any]) -> Operator:
    constructor = FAMILIES[checks.choice("method", method, FAMILIES)]
    try:
        inspect.signature(constructor).bind(m, n, seed=seed, **options)
    except TypeError as error:
        raise ValueError(f"wrong options for {method}: {error}") from None
    return constructor(m, n, seed=seed, **options)
