"""The full Walsh-Hadamard transform."""

from operator import index
from typing import Any, Literal, TypeAlias, overload

import numpy as np
from numpy.typing import NDArray

from fastjl import checks
from fastjl.backends.common.dtypes import Array, OnGpu
from fastjl.backends.common.tables import Hadamard
from fastjl.maps.leaf import Leaf
from fastjl.operators.batching import checked_axis
from fastjl.operators.inputs import adapter_name, adapters, as_input
from fastjl.operators.operator import Operator
from fastjl.operators.recipes import Recipe

Norm: TypeAlias = Literal["ortho", "backward", "forward"]

_EXPONENTS: dict[Norm, float] = {"ortho": -0.5, "backward": 0.0, "forward": -1.0}


@overload
def fwht(X: OnGpu, axis: int = -1, *, norm: Norm | None = "ortho", out: Array = None) -> OnGpu: ...
@overload
def fwht(
    X: NDArray[Any], axis: int = -1, *, norm: Norm | None = "ortho", out: Array = None
) -> NDArray[Any]: ...
@overload
def fwht(X: object, axis: int = -1, *, norm: Norm | None = "ortho", out: Array = None) -> Array: ...
def fwht(X: Array, axis: int = -1, *, norm: Norm | None = "ortho", out: Array = None) -> Array:
    """Compute the full Walsh-Hadamard transform along one axis.

    Parameters
    ----------
    X : array
        Its length n along `axis` must be a power of two.
    axis : int
        The axis to transform.
    norm : {"ortho", "backward", "forward"} or None
        The scale: 1 / sqrt(n), 1, or 1 / n. None is "backward".
    out : array, optional
        Where to put the result. `out=X` works in place, also in float16 and bfloat16.

    Returns
    -------
    array
        Of X's shape and kind, with the type that `Operator.apply` would give.

    Notes
    -----
    Each vector is multiplied by `scipy.linalg.hadamard(n)` and the scale, in O(n log n)
    operations.

    Examples
    --------
    >>> import numpy as np, fastjl
    >>> fastjl.fwht(np.array([1.0, 0, 1, 0]), norm="backward")
    array([2., 2., 0., 0.])
    """
    if type(X) is not np.ndarray:
        if adapter_name(type(X)) == "symbol":
            return adapters.symbol.call(fwht, X, axis, norm=norm, out=out)
        X = as_input(X)
    try:
        operator = _TRANSFORMS[norm][index(X.shape[axis])]  # torch may trace a length as a symbol
    except (LookupError, TypeError):
        operator = None
    if operator is None or type(axis) is not int:  # these say what is wrong
        axis = checked_axis(axis, tuple(X.shape))
        operator = operator or walsh_hadamard(X.shape[axis], "backward" if norm is None else norm)
    return getattr(adapters, adapter_name(type(X))).apply(operator, X, axis, out, None)


def walsh_hadamard(n: int, norm: Norm) -> Operator:
    n = checks.integer("the length", n, high=checks.MAX_COLUMNS)
    if n & (n - 1):
        raise ValueError(f"the length must be a power of two, got {n}")
    norm = checks.choice("norm", norm, _EXPONENTS)
    return Operator(Recipe.of(walsh_hadamard, locals()), Leaf(Hadamard(n, n ** _EXPONENTS[norm])))


# One operator for each length, so that repeated calls reuse their plans.
_LENGTHS = [2**bits for bits in range(checks.MAX_COLUMNS.bit_length())]
_TRANSFORMS: dict[Norm | None, dict[int, Operator]] = {
    norm: {n: walsh_hadamard(n, norm) for n in _LENGTHS} for norm in _EXPONENTS
}
_TRANSFORMS[None] = _TRANSFORMS["backward"]
