"""The one list of operators that feeds the contract tests."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pytest

import fastjl
from fastjl.families.kinds import construct
from tests import definitions as dense
from tests.support import normal


@dataclass(frozen=True)
class Factory:
    """Both functions take (m, n, seed). A construction with few valid sizes picks its own m."""

    name: str
    operator: Callable
    matrix: Callable
    smallest_n: int = 1
    is_isotropic: bool = True  # the mean of |Ax|**2 is |x|**2
    can_save: bool = True

    def make(self, m=24, n=300, seed=5):
        return self.operator(m, n, seed=seed), _matrix(self, m, n, seed)


@cache
def _matrix(factory, m, n, seed):
    return factory.matrix(m, n, seed)


def family(kind, **options):
    name = "-".join(
        [
            kind,
            *(
                value if isinstance(value, str) else f"{key}-{value}"
                for key, value in options.items()
            ),
        ]
    )
    return Factory(name, *(partial(getattr(module, kind), **options) for module in (fastjl, dense)))


def sized(name, kind, options, **traits):
    """A family whose options depend on (m, n)."""

    def build(module):
        return lambda m, n, seed: getattr(module, kind)(m, n, seed=seed, **options(m, n))

    return Factory(name, build(fastjl), build(dense), **traits)


def formula(name, expression, **traits):
    """An expression that reads the same on fastjl's operators and on the dense definitions."""
    return Factory(name, partial(expression, fastjl), partial(expression, dense), **traits)


def _users(m, n, dtype=np.float64):
    return normal((m, n), dtype, seed=9) / math.sqrt(m)


def _sides(n):
    columns = max(side for side in range(1, math.isqrt(n) + 1) if n % side == 0)
    return n // columns, columns


def _blockwise(m, n, seed):
    inner = fastjl.partial_circulant(4, 16, seed=seed)
    return fastjl.blockwise(_users(m, 4 * math.ceil(n / 16)), inner, n)


def _dense_blockwise(m, n, seed):
    repeated = np.kron(np.eye(math.ceil(n / 16)), dense.partial_circulant(4, 16, seed))
    return _users(m, len(repeated)) @ repeated[:, :n]


def _width_from(n):
    """The next length that `random_hadamard` takes."""
    return n + -n % 2 ** max(0, n.bit_length() - 7)


def _spread_and_sampled(m, n, seed):
    Q = fastjl.random_hadamard(_width_from(n), seed=seed)
    return fastjl.sors(m, Q.shape[0], seed=seed) @ Q.columns(0, n)


def _dense_spread_and_sampled(m, n, seed):
    return dense.sors(m, _width_from(n), seed) @ dense.spread(np.eye(n, _width_from(n)), seed).T


BASES = ("hadamard", "dct", "dft")
_OWN = {"is_isotropic": False, "can_save": False}

FACTORIES = [
    family("sketch"),
    formula("outer_sketch", lambda lib, m, n, seed: lib.outer_sketch(m, _sides(n), seed=seed)),
    Factory(
        "rotation",
        partial(construct, "rotation", options={}),
        lambda m, n, seed: dense.rotated(np.eye(n), seed).T[:m] * math.sqrt(n / m),
    ),
    Factory("random_hadamard", _spread_and_sampled, _dense_spread_and_sampled),
    *(family("sors", basis=basis) for basis in BASES),
    *(family("sors", basis=basis, replace=True) for basis in BASES),
    *(family("sors", basis=basis, rounds=r) for basis, r in zip(BASES, (3, 2, 2), strict=True)),
    sized("sors-exact-dct", "sors", lambda m, n: {"basis": "dct", "padded_size": n}),
    sized("sors-exact-dft", "sors", lambda m, n: {"basis": "dft", "padded_size": n}),
    family("block_sors", outer="rademacher"),
    *(
        sized(
            f"blocks-{b}",
            "block_sors",
            lambda m, n, b=b: {"basis": b, "m1": min(n, 6), "replace": b == "dft"},
        )
        for b in BASES
    ),
    *map(family, ["gaussian", "rademacher", "orthoprojector", "sparse_sign"]),
    family("sparse_sign", nnz=1),
    *map(family, ["partial_circulant", "random_convolution"]),
    sized("block_diagonal", "block_diagonal", lambda m, n: {"blocks": min(m, 5)}),
    formula("devore", lambda lib, m, n, seed: lib.devore(25, n, seed=seed), smallest_n=25),
    Factory(
        "modular_binary",
        lambda m, n, seed: fastjl.modular_binary(28, n, seed=seed),
        lambda m, n, seed: dense.modular_binary([2, 3, 5, 7, 11], n, seed),
        smallest_n=28,
    ),
    *(family("orthonormal_system", system=s) for s in ("trigonometric", "chebyshev", "legendre")),
    formula(
        "hashed",
        lambda lib, m, n, seed: lib.hashed(lib.sors(min(n, 3 * m + 1), n, seed=seed), m, seed=seed),
    ),
    Factory(
        "with_random_signs-operators",
        lambda m, n, seed: fastjl.with_random_signs(
            fastjl.sors(m, n, seed=seed),
            psi=fastjl.sors(n, n, basis="dct", seed=2, padded_size=n),
            seed=seed,
        ),
        lambda m, n, seed: (
            (dense.sors(m, n, seed) * dense.signs(seed, n, "flips"))
            @ dense.sors(n, n, 2, "dct", padded_size=n)
        ),
    ),
    Factory(
        "with_random_signs-array",
        lambda m, n, seed: fastjl.with_random_signs(_users(m, n, complex), seed=seed),
        lambda m, n, seed: _users(m, n, complex) * dense.signs(seed, n, "flips"),
        **_OWN,
    ),
    Factory("blockwise", _blockwise, _dense_blockwise, **_OWN),
    formula(
        "algebra",
        lambda lib, m, n, seed: (
            (2 - 1j) * lib.sors(m, m, basis="dft", seed=seed).T @ (lib.sors(m, n, seed=seed) / 3)
        ),
        is_isotropic=False,
    ),
    formula(
        "sum",
        lambda lib, m, n, seed: (
            lib.sors(m, n, seed=seed) - lib.sors(m, n, basis="dft", seed=seed) / 4
        ),
        is_isotropic=False,
    ),
]


def over(factories):
    return pytest.mark.parametrize("factory", factories, ids=lambda factory: factory.name)


every_operator = over(FACTORIES)
