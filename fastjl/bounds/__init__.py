"""The papers' bounds as functions. Each one's `help()` gives its formula and source.

Functions that end in `_rows` rest on constants that the papers leave unspecified. They take those
constants as arguments and return an `Estimate`, which is a growth rate and never a guarantee.
"""

from fastjl import former_names
from fastjl.bounds.concentration import (
    concentration_failure,
    jl_dim,
    jl_failure,
    min_dim,
    recovery_constants,
    rip_failure,
    subspace_failure,
)
from fastjl.bounds.estimate import Estimate
from fastjl.bounds.iwen import (
    block_finite_rows,
    block_manifold_rows,
    block_rip_rows,
    block_subspace_rows,
    block_width_rows,
    sors_manifold_rows,
    subgaussian_manifold_rows,
)
from fastjl.bounds.iwen_sets import (
    sors_finite_rows,
    sors_rip_rows,
    sors_width_rows,
    subgaussian_finite_rows,
    subgaussian_width_rows,
)
from fastjl.bounds.manifold import Manifold
from fastjl.bounds.rip_to_jl import Rip, krahmer_ward_rip, krahmer_ward_rows, yap_rip, yap_rows

__all__ = [
    "Estimate",
    "Manifold",
    "Rip",
    "block_finite_rows",
    "block_manifold_rows",
    "block_rip_rows",
    "block_subspace_rows",
    "block_width_rows",
    "concentration_failure",
    "jl_dim",
    "jl_failure",
    "krahmer_ward_rip",
    "krahmer_ward_rows",
    "min_dim",
    "recovery_constants",
    "rip_failure",
    "sors_finite_rows",
    "sors_manifold_rows",
    "sors_rip_rows",
    "sors_width_rows",
    "subgaussian_finite_rows",
    "subgaussian_manifold_rows",
    "subgaussian_width_rows",
    "subspace_failure",
    "yap_rip",
    "yap_rows",
]

former_names.publish(globals(), __all__)
