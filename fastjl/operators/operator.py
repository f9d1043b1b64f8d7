"""The public face of every linear map."""

import importlib
import math
import numbers
import os
import sys
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal, NoReturn, overload

import numpy as np
from numpy.typing import NDArray

from fastjl import checks
from fastjl.array_kinds import kind_of
from fastjl.backends import cpu
from fastjl.backends.common.dtypes import (
    Array,
    DType,
    ForeignOperator,
    OnGpu,
    Precision,
)
from fastjl.maps.algebra import Adjoint, Conjugate, Diagonal, Product, Sum, columns_of
from fastjl.maps.base import Map
from fastjl.operators import file_format
from fastjl.operators.chains import joined
from fastjl.operators.frames import check_size_for_pandas
from fastjl.operators.inputs import ADAPTER_MODULES, adapter_name, adapters, is_linear_operator
from fastjl.operators.parts import as_parts, first_of
from fastjl.operators.recipes import FORMAT_VERSION, Recipe, restore
from fastjl.operators.scipy_base import ScipyBase
from fastjl.tracing import token_for

MAX_DENSE_ENTRIES = 2**28
_MOST_AXES = 64  # as in NumPy


class Operator(ScipyBase):
    """An immutable, thread-safe matrix that is applied without being stored.

    Make one with a constructor such as `fastjl.sors`. `A @ X`, `X @ A.T`, `A @ B`, `A + B`,
    `c * A`, `A / c` and `-A` mean what they do for a matrix, and sums and products of operators are
    lazy. It is a SciPy `LinearOperator`, and has those spellings too.

    Attributes
    ----------
    shape : tuple of int
        (m, n): it maps vectors of length n to length m.
    seed : int or None
        The integer that names the random choices. None for a product of operators with
        different seeds.

    Notes
    -----
    A result has its input's kind of array, device and precision. float16 and bfloat16 give
    float32, and integers and booleans float64. The input is never modified.

    Examples
    --------
    >>> import numpy as np, fastjl
    >>> A = fastjl.sors(8, 100, seed=0)
    >>> (A @ np.ones(100)).shape, (A @ A.T).shape
    ((8,), (8, 8))
    """

    shape: tuple[int, int]
    seed: int | None
    _recipe: Recipe
    _map: Map
    _token: str
    # The runner's calls, and those of its adjoint, which is made anew for each use.
    _calls: dict[Hashable, Any]
    _adjoint_calls: dict[Hashable, Any]

    ndim = 2
    __array_ufunc__ = None  # makes NumPy and CuPy leave `X @ A` and `c * A` to us
    __array_priority__ = 1000

    def __init__(self, recipe: Recipe, linear: Map) -> None:
        parts = (part for part in recipe.parameters.values() if isinstance(part, Operator))
        seeds = {part.seed for part in parts}
        seed = recipe.parameters.get("seed", seeds.pop() if len(seeds) == 1 else None)
        of = recipe.parameters["of"] if recipe.kind == "adjoint" else None
        object.__setattr__(self, "_calls", {} if of is None else of._adjoint_calls)
        object.__setattr__(self, "_adjoint_calls", {} if of is None else of._calls)
        object.__setattr__(self, "_recipe", recipe)
        object.__setattr__(self, "_map", linear)
        object.__setattr__(self, "_token", token_for(self))
        object.__setattr__(self, "shape", (linear.m, linear.n))
        object.__setattr__(self, "seed", seed)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"cannot set {name!r}: operators are immutable")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"cannot delete {name!r}: operators are immutable")

    @property
    def dtype(self) -> DType:
        """float64, or complex128 for a complex matrix. It does not set a result's precision."""
        return np.dtype(np.complex128 if self._map.is_complex else np.float64)

    @overload
    def apply(
        self, X: OnGpu, axis: int = -1, *, out: Array = None, dtype: Precision = None
    ) -> OnGpu: ...
    @overload
    def apply(
        self, X: NDArray[Any], axis: int = -1, *, out: Array = None, dtype: Precision = None
    ) -> NDArray[Any]: ...
    @overload
    def apply(
        self, X: object, axis: int = -1, *, out: Array = None, dtype: Precision = None
    ) -> Array: ...
    def apply(
        self, X: Array, axis: int = -1, *, out: Array = None, dtype: Precision = None
    ) -> Array:
        """Embed every vector along one axis of an array.

        Parameters
        ----------
        X : array
            Of NumPy, CuPy, PyTorch or Dask, or sparse. Any rank, strides and numeric type.
        axis : int
            The axis of length n. By default each row is a point.
        out : array, optional
            Where to put the result. It must have the result's shape, type and device, and may
            overlap X.
        dtype : dtype, optional
            The precision to compute and return in, if not X's. float16 and bfloat16, which `out`
            may also ask for, are summed in float32 and rounded once.

        Returns
        -------
        array
            Like X, with length m along `axis`. Sparse input gives a dense result.

        Examples
        --------
        >>> import numpy as np, fastjl
        >>> images = np.zeros((5, 3, 1024), np.uint8)
        >>> Y = fastjl.sors(16, 1024, seed=0).apply(images, dtype=np.float32)
        >>> Y.shape, Y.dtype.name
        ((5, 3, 16), 'float32')
        """
        if type(axis) is not int and kind_of(type(axis)) != "symbol":
            axis = checks.integer("axis", axis, -_MOST_AXES, _MOST_AXES)
        return getattr(adapters, adapter_name(type(X))).apply(self, X, axis, out, dtype)

    @overload
    def apply_parts(
        self,
        parts: Iterable[OnGpu] | Mapping[Any, OnGpu],
        *,
        out: Array = None,
        dtype: Precision = None,
    ) -> OnGpu: ...
    @overload
    def apply_parts(
        self,
        parts: Iterable[NDArray[Any]] | Mapping[Any, NDArray[Any]],
        *,
        out: Array = None,
        dtype: Precision = None,
    ) -> NDArray[Any]: ...
    @overload
    def apply_parts(
        self, parts: Iterable[object], *, out: Array = None, dtype: Precision = None
    ) -> Array: ...
    def apply_parts(
        self, parts: Iterable[object], *, out: Array = None, dtype: Precision = None
    ) -> Array:
        """Embed points that come in several arrays, such as per-sample gradients by layer.

        The result is that of flattening the parts and joining them in order, without that copy.

        Parameters
        ----------
        parts : sequence or dict of arrays
            Of NumPy, CuPy or PyTorch, or sparse. Each has the shape (batch, ...), and together
            they hold n numbers per point. A dict is taken in its own order.
        out : array, optional
            Where to put the result, as for `apply`.
        dtype : dtype, optional
            As for `apply`.

        Returns
        -------
        array
            Of shape (batch, m).

        Examples
        --------
        >>> import numpy as np, fastjl
        >>> gradients = {"weight": np.ones((5, 10, 99)), "bias": np.ones((5, 10))}
        >>> fastjl.sketch(16, 1000, seed=0).apply_parts(gradients).shape
        (5, 16)
        """
        is_symbol = kind_of(type(parts)) == "symbol"  # torch.fx's, for the whole container
        given: Any = parts if is_symbol else as_parts(parts)
        name = adapter_name(type(given if is_symbol else first_of(given)))
        return getattr(adapters, name).apply_parts(self, given, out, dtype)

    @overload
    def matvec(self, x: OnGpu) -> OnGpu: ...
    @overload
    def matvec(self, x: NDArray[Any]) -> NDArray[Any]: ...
    @overload
    def matvec(self, x: object) -> Array: ...
    def matvec(self, x: Array) -> Array:
        """Multiply one vector: A @ x.

        Parameters
        ----------
        x : array
            Of shape (n,) or (n, 1). As in SciPy 1.18, it may be a batch of shape (..., n).

        Returns
        -------
        array
            Of shape (m,), (m, 1) or (..., m).
        """
        return getattr(adapters, adapter_name(type(x))).apply(self, x, "matvec", None, None)

    @overload
    def matmat(self, X: OnGpu) -> OnGpu: ...
    @overload
    def matmat(self, X: NDArray[Any]) -> NDArray[Any]: ...
    @overload
    def matmat(self, X: object) -> Array: ...
    def matmat(self, X: Array) -> Array:
        """Multiply the columns of a matrix: A @ X.

        Parameters
        ----------
        X : array
            Of shape (..., n, k).

        Returns
        -------
        array
            Of shape (..., m, k).
        """
        return getattr(adapters, adapter_name(type(X))).apply(self, X, "matmat", None, None)

    @overload
    def rmatvec(self, y: OnGpu) -> OnGpu: ...
    @overload
    def rmatvec(self, y: NDArray[Any]) -> NDArray[Any]: ...
    @overload
    def rmatvec(self, y: object) -> Array: ...
    def rmatvec(self, y: Array) -> Array:
        """Multiply one vector by the conjugate transpose: A.H @ y.

        Parameters
        ----------
        y : array
            Of shape (m,) or (m, 1), or a batch of shape (..., m).

        Returns
        -------
        array
            Of shape (n,), (n, 1) or (..., n).
        """
        return self.H.matvec(y)

    @overload
    def rmatmat(self, Y: OnGpu) -> OnGpu: ...
    @overload
    def rmatmat(self, Y: NDArray[Any]) -> NDArray[Any]: ...
    @overload
    def rmatmat(self, Y: object) -> Array: ...
    def rmatmat(self, Y: Array) -> Array:
        """Multiply the columns of a matrix by the conjugate transpose: A.H @ Y.

        Parameters
        ----------
        Y : array
            Of shape (..., m, k).

        Returns
        -------
        array
            Of shape (..., n, k).
        """
        return self.H.matmat(Y)

    def dot(self, x: Array) -> Array:
        """Multiply by a number, an array or an operator, as SciPy spells it.

        Parameters
        ----------
        x : number, array or operator
            The right factor.

        Returns
        -------
        array or Operator
            `A * x`, which for anything but a number is `A @ x`.
        """
        return self * x

    def adjoint(self) -> "Operator":
        """Take the conjugate transpose, as SciPy spells it.

        Returns
        -------
        Operator
            `A.H`.
        """
        return self.H

    def transpose(self) -> "Operator":
        """Take the transpose, as SciPy spells it.

        Returns
        -------
        Operator
            `A.T`.
        """
        return self.T

    @property
    def H(self) -> "Operator":
        """The conjugate transpose, as an operator of shape (n, m)."""
        return self._undone("adjoint") or adjoint(self)

    @property
    def T(self) -> "Operator":
        """The transpose, as an operator of shape (n, m)."""
        if not self._map.is_complex:
            return self.H
        return self._undone("transpose") or transpose(self)

    def _undone(self, kind: str) -> "Operator | None":
        return self._recipe.parameters["of"] if self._recipe.kind == kind else None

    def columns(self, start: int, stop: int) -> "Operator":
        """Take a range of columns, to embed a long vector a part at a time.

        Parameters
        ----------
        start, stop : int
            The range, with 0 <= start < stop <= n.

        Returns
        -------
        Operator
            A[:, start:stop]. Results over a partition of the columns add up to A's.

        Examples
        --------
        >>> import numpy as np, fastjl
        >>> A, x = fastjl.sors(8, 100, seed=0), np.arange(100.0)
        >>> np.allclose(A.columns(0, 30) @ x[:30] + A.columns(30, 100) @ x[30:], A @ x)
        True
        """
        return columns(self, start, stop)

    def to_dense(self) -> NDArray[Any]:
        """Build the matrix itself, which is refused beyond 2**28 entries.

        Returns
        -------
        ndarray
            Of the operator's `shape` and `dtype`.
        """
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
        """Write the kind, parameters and seed to a short JSON file, for `fastjl.load`.

        An operator that holds a matrix of your own cannot be saved. Pickle it instead.

        Parameters
        ----------
        path : str or path
            The file. It is replaced whole or not at all.
        """
        file_format.save(self._recipe, path)

    def __reduce__(self) -> tuple[object, ...]:
        self._recipe.check_listed()
        return restore, (FORMAT_VERSION, self._recipe.kind, self._recipe.parameters)

    def __getstate__(self) -> dict[str, Any]:
        """For skops, which runs no function from a file. Its files hold these keys."""
        self._recipe.check_listed()
        return {"version": FORMAT_VERSION, **vars(self._recipe)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(restore(**state)), _token=token_for(self))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        """pandas computes `frame @ A.T` through this, and offers an operator no other way in.

        Everyone else gets what NumPy makes of any object. That is how SciPy's sparse matrices know
        to leave `X @ A.T` to us.
        """
        if sys._getframe(1).f_globals.get("__name__", "").startswith("pandas."):
            check_size_for_pandas(self.shape, MAX_DENSE_ENTRIES)
            return np.asarray(self.to_dense(), dtype)
        holder = np.empty((), object)
        holder[()] = self
        return holder

    @overload
    def __matmul__(self, other: OnGpu) -> OnGpu: ...
    @overload
    def __matmul__(self, other: "Operator") -> "Operator": ...
    @overload
    def __matmul__(self, other: NDArray[Any]) -> NDArray[Any]: ...
    @overload
    def __matmul__(self, other: object) -> Array: ...
    def __matmul__(self, other: Array) -> Array:
        if is_linear_operator(other):
            return joined(product, self, _as_operator(other))
        return getattr(adapters, adapter_name(type(other))).apply(
            self, other, "__matmul__", None, None
        )

    @overload
    def __rmatmul__(self, other: OnGpu) -> OnGpu: ...
    @overload
    def __rmatmul__(self, other: NDArray[Any]) -> NDArray[Any]: ...
    @overload
    def __rmatmul__(self, other: object) -> Array: ...
    def __rmatmul__(self, other: Array) -> Array:
        if is_linear_operator(other):
            return joined(product, _as_operator(other), self)
        return self.T.apply(other)

    __call__ = __matmul__

    def __fx_create_arg__(self, tracer: Any) -> Any:
        """How torch.fx holds an operator in a graph."""
        return importlib.import_module(ADAPTER_MODULES["symbol"]).node_for(self, tracer)

    @overload
    def __mul__(self, factor: "complex | Operator") -> "Operator": ...
    @overload
    def __mul__(self, factor: object) -> Array: ...
    def __mul__(self, factor: Array) -> Array:
        return self._scaled(factor) if isinstance(factor, numbers.Complex) else self @ factor

    @overload
    def __rmul__(self, factor: complex) -> "Operator": ...
    @overload
    def __rmul__(self, factor: object) -> Array: ...
    def __rmul__(self, factor: Array) -> Array:
        is_number = isinstance(factor, numbers.Complex)
        return self._scaled(factor) if is_number else self.__rmatmul__(factor)

    def _scaled(self, factor: Any) -> "Operator":
        if isinstance(factor, numbers.Real):
            return scaled(self, float(factor), None)
        return scaled(self, float(factor.real), float(factor.imag))

    def __truediv__(self, divisor: complex) -> "Operator":
        if not isinstance(divisor, numbers.Complex):
            raise TypeError(f"/ takes a number, got {type(divisor).__name__}")
        # NumPy would take the reciprocal of a float32 in float32.
        return self * (
            1 / (float(divisor) if isinstance(divisor, numbers.Real) else complex(divisor))
        )

    def __add__(self, other: "Operator | ForeignOperator | Literal[0]") -> "Operator":
        return self if _is_zero(other) else joined(added, self, _as_operator(other))

    def __radd__(self, other: ForeignOperator | Literal[0]) -> "Operator":
        return self if _is_zero(other) else joined(added, _as_operator(other), self)

    def __sub__(self, other: "Operator | ForeignOperator") -> "Operator":
        return self + -_as_operator(other)

    def __rsub__(self, other: ForeignOperator) -> "Operator":
        return _as_operator(other) - self

    def __neg__(self) -> "Operator":
        return self * -1

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in self._recipe.parameters.items())
        return f"{self._recipe.kind}({listed})"


def _is_zero(value: object) -> bool:
    """What `sum` starts from."""
    return isinstance(value, numbers.Complex) and not value


def _as_operator(value: object) -> Operator:
    if isinstance(value, Operator):
        return value
    if not is_linear_operator(value):
        raise TypeError(
            f"+ and - take an operator, got {checks.described(value)}; "
            "scipy.sparse.linalg.aslinearoperator makes one of a matrix"
        )
    wrapped: Operator = restore(FORMAT_VERSION, "matrix", {"values": value})
    return wrapped


def checked_operator(name: str, value: object) -> Operator:
    if not isinstance(value, Operator):
        raise TypeError(f"{name} must be a fastjl.Operator, got {checks.described(value)}")
    return value


# Operators that are made of operators. Each function's name is a kind in saved files.
# torch.compile traces them, so they keep to the rules in fastjl/tracing.py.


def adjoint(of: Operator) -> Operator:
    return Operator(Recipe("adjoint", {"of": of}), Adjoint(checked_operator("of", of)._map))


def transpose(of: Operator) -> Operator:
    flipped = Adjoint(checked_operator("of", of)._map)
    linear = Conjugate(flipped) if flipped.is_complex else flipped
    return Operator(Recipe("transpose", {"of": of}), linear)


def columns(of: Operator, start: int, stop: int) -> Operator:
    n = checked_operator("of", of).shape[1]
    start = checks.integer("start", start, 0, n - 1)
    stop = checks.integer("stop", stop, start + 1, n)
    linear = of._map if stop - start == n else columns_of(of._map, start, stop)
    return Operator(Recipe("columns", {"of": of, "start": start, "stop": stop}), linear)


def product(left: Operator, right: Operator) -> Operator:
    if checked_operator("left", left).shape[1] != checked_operator("right", right).shape[0]:
        raise ValueError(
            f"cannot multiply shapes {left.shape} and {right.shape}: "
            f"expected the second to have {left.shape[1]} rows"
        )
    return Operator(
        Recipe("product", {"left": left, "right": right}), Product(left._map, right._map)
    )


def added(left: Operator, right: Operator) -> Operator:
    if checked_operator("left", left).shape != checked_operator("right", right).shape:
        raise ValueError(f"cannot add shapes {left.shape} and {right.shape}: expected equal ones")
    return Operator(Recipe("added", {"left": left, "right": right}), Sum(left._map, right._map))


def scaled(of: Operator, real: float, imag: float | None) -> Operator:
    if not (math.isfinite(real) and math.isfinite(imag or 0)):
        raise ValueError(
            f"the factor must be finite, got {real if imag is None else complex(real, imag)}"
        )
    real, imag = float(real), None if imag is None else float(imag or 0)
    factor = real if imag is None else complex(real, imag)
    scaling = Diagonal(checked_operator("of", of).shape[0], factor)
    return Operator(
        Recipe("scaled", {"of": of, "real": real, "imag": imag}), Product(scaling, of._map)
    )
