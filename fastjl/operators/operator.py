"""The public face of every linear map."""

import cmath
import numbers
import os
from typing import Any, NoReturn

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fastjl import checks
from fastjl.backends import cpu
from fastjl.backends.dtypes import Array, DType, result_dtype
from fastjl.operators import storage
from fastjl.operators.batching import apply_along, checked_axis
from fastjl.operators.inputs import adapter_for, as_input
from fastjl.operators.maps import Adjoint, Conjugate, Map, Product, Scaling
from fastjl.operators.recipes import FORMAT_VERSION, Recipe, builds, restore

MAX_DENSE_ENTRIES = 2**28


class Operator:
    """An immutable, thread-safe (m, n) matrix that is applied without being stored.

    Make one with a constructor such as `fastjl.sors`. Results have the input's array type, device
    and precision; float16 and bfloat16 give float32, and integers and booleans float64. The input
    is never modified.
    """

    shape: tuple[int, int]
    seed: int | None  # None for a product of operators with different seeds
    _recipe: Recipe
    _map: Map

    ndim = 2
    __array_ufunc__ = None  # makes NumPy and CuPy leave `X @ A` and `c * A` to us
    __array_priority__ = 1000

    def __init__(self, recipe: Recipe, linear: Map, seed: int | None, **members: Any) -> None:
        shape = linear.m, linear.n
        vars(self).update(members, _recipe=recipe, _map=linear, shape=shape, seed=seed)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"cannot set {name!r}: operators are immutable")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"cannot delete {name!r}: operators are immutable")

    @property
    def dtype(self) -> DType:
        return np.dtype(np.complex128 if self._map.is_complex else np.float64)

    def apply(
        self, X: Array, axis: int = -1, *, out: Array = None, dtype: DTypeLike | None = None
    ) -> Array:
        """Maps every vector along `axis` from length n to m. `dtype` sets the precision."""
        repeats = self._map.repeats
        if type(X) is repeats.array_type and type(axis) is int and dtype is None:
            is_plain = out is None or type(out) is type(X)
            if is_plain and (result := repeats.run(X, axis, out)) is not None:
                return result
        X = as_input(X)
        shape = tuple(X.shape)
        axis = checked_axis(axis, shape)
        if shape[axis] != self.shape[1]:
            raise ValueError(
                f"got shape {shape}; an operator of shape {self.shape} "
                f"expected length {self.shape[1]} along axis {axis}"
            )
        if type(X) is not np.ndarray and (adapter := adapter_for(X)):
            return adapter(self, X, axis, out, dtype)
        return apply_along(self._map, X, axis, out, None if dtype is None else np.dtype(dtype))

    def matvec(self, x: Array) -> Array:
        """A x, for x of shape (n,) or (n, 1)."""
        m, n = self.shape
        if type(x) is np.ndarray and x.shape == (n,):  # as short as the kernel, for small n
            linear, backend = self._map, cpu.backend()
            y = np.empty(m, result_dtype(x.dtype, linear.is_complex))
            if linear.is_one_kernel and backend.is_native:
                linear.forward(backend, x, y)
            else:
                backend.run(linear.forward, backend, x[None], y[None])
            return y
        repeats = self._map.repeats
        is_known = type(x) is repeats.array_type
        if is_known and len(x.shape) == 1 and (result := repeats.run(x, 0)) is not None:
            return result
        x = as_input(x)
        if tuple(x.shape) not in ((n,), (n, 1)):
            raise ValueError(f"got shape {tuple(x.shape)}; expected ({n},) or ({n}, 1)")
        return self.apply(x, 0)

    def matmat(self, X: Array) -> Array:
        """A X, for X of shape (n, k)."""
        X = as_input(X)
        if len(X.shape) != 2 or X.shape[0] != self.shape[1]:
            raise ValueError(f"got shape {tuple(X.shape)}; expected ({self.shape[1]}, k)")
        return self.apply(X, 0)

    def rmatvec(self, y: Array) -> Array:
        """A^H y, for y of shape (m,) or (m, 1)."""
        return self.H.matvec(y)

    def rmatmat(self, Y: Array) -> Array:
        """A^H Y, for Y of shape (m, k)."""
        return self.H.matmat(Y)

    # PyLops calls these on any operator that it wraps.
    _matvec, _rmatvec = matvec, rmatvec

    @property
    def H(self) -> "Operator":
        """The conjugate transpose."""
        return self._undone("adjoint") or _adjoint(self)

    @property
    def T(self) -> "Operator":
        """The transpose."""
        if not self._map.is_complex:
            return self.H
        return self._undone("transpose") or _transpose(self)

    def _undone(self, kind: str) -> "Operator | None":
        return self._recipe.parameters["of"] if self._recipe.kind == kind else None

    def columns(self, start: int, stop: int) -> "Operator":
        """The operator A[:, start:stop]. Results over a partition of the columns sum to A's."""
        return _columns(self, start, stop)

    def to_dense(self) -> NDArray[Any]:
        """The NumPy matrix, up to 2**28 entries."""
        m, n = self.shape
        if m * n > MAX_DENSE_ENTRIES:
            raise ValueError(
                f"to_dense() is limited to 2**28 entries, and shape {self.shape} has {m * n}"
            )
        if m > n:
            return self.T.to_dense().T
        dense = np.empty(self.shape, self.dtype)
        for rows in cpu.backend().row_chunks(m, m):
            self.T.apply(np.eye(rows.stop - rows.start, m, rows.start), out=dense[rows])
        return dense

    def save(self, path: "str | os.PathLike[str]") -> None:
        """Writes the kind, parameters and seed as JSON, for `fastjl.load`."""
        storage.save(self, path)

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (FORMAT_VERSION, self._recipe.kind, self._recipe.parameters)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            return _product(self, other)
        other = as_input(other)
        return self.matvec(other) if len(other.shape) == 1 else self.apply(other, -2)

    def __rmatmul__(self, other: Any) -> Any:
        return self.T.apply(other)

    def __mul__(self, factor: Any) -> "Operator":
        if not isinstance(factor, numbers.Complex):
            raise TypeError(f"* takes a number, got {type(factor).__name__}; products use @")
        value = complex(factor)
        return _scaled(self, value.real, None if isinstance(factor, numbers.Real) else value.imag)

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> "Operator":
        return self * (1 / divisor)

    def __neg__(self) -> "Operator":
        return self * -1

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in self._recipe.parameters.items())
        return f"{self._recipe.kind}({listed})"


def checked_operator(name: str, value: Any) -> Operator:
    if not isinstance(value, Operator):
        raise TypeError(f"{name} must be a fastjl.Operator, got {checks.described(value)}")
    return value


def composed(kind: str, linear: Map, **parameters: Any) -> Operator:
    """An operator with its own seed, or else with the one that its parts share."""
    seeds = {part.seed for part in parameters.values() if isinstance(part, Operator)}
    shared = seeds.pop() if len(seeds) == 1 else None
    return Operator(Recipe(kind, parameters), linear, parameters.get("seed", shared))


@builds("adjoint")
def _adjoint(of: Operator) -> Operator:
    linear = Adjoint(checked_operator("of", of)._map)
    return Operator(Recipe("adjoint", {"of": of}), linear, of.seed)


@builds("transpose")
def _transpose(of: Operator) -> Operator:
    adjoint = Adjoint(checked_operator("of", of)._map)
    return composed("transpose", Conjugate(adjoint) if adjoint.is_complex else adjoint, of=of)


@builds("columns")
def _columns(of: Operator, start: int, stop: int) -> Operator:
    n = checked_operator("of", of).shape[1]
    start = checks.integer("start", start, 0, n - 1)
    stop = checks.integer("stop", stop, start + 1, n)
    linear = of._map if stop - start == n else of._map.columns(start, stop)
    return composed("columns", linear, of=of, start=start, stop=stop)


@builds("product")
def _product(left: Operator, right: Operator) -> Operator:
    if checked_operator("left", left).shape[1] != checked_operator("right", right).shape[0]:
        raise ValueError(
            f"cannot multiply shapes {left.shape} and {right.shape}: "
            f"expected the second to have {left.shape[1]} rows"
        )
    return composed("product", Product(left._map, right._map), left=left, right=right)


@builds("scaled")
def _scaled(of: Operator, real: float, imag: float | None) -> Operator:
    factor = complex(real, imag or 0)
    if not cmath.isfinite(factor):
        raise ValueError(f"the factor must be finite, got {real if imag is None else factor}")
    imag = None if imag is None else factor.imag
    scaling = Scaling(checked_operator("of", of).shape[0], factor.real if imag is None else factor)
    return composed("scaled", Product(scaling, of._map), of=of, real=factor.real, imag=imag)
