"""A caller's own array, sparse matrix or linear operator, as an Operator."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastjl import checks
from fastjl.array_kinds import is_sparse
from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import Array, ForeignOperator, precision_of, result_dtype
from fastjl.maps.algebra import Diagonal, Product, Sum
from fastjl.maps.given import Foreign
from fastjl.maps.leaf import Leaf
from fastjl.operators.inputs import as_input, is_linear_operator, on_host
from fastjl.operators.operator import Operator
from fastjl.operators.recipes import Recipe

# Whatever can stand for a matrix. CuPy arrays, tensors and sparse arrays count as array-like.
MatrixLike: TypeAlias = Operator | ForeignOperator | ArrayLike


def as_operator(name: str, value: MatrixLike) -> Operator:
    return value if isinstance(value, Operator) else matrix(_checked(name, value))


def _checked(name: str, values: Array) -> Array:
    if not is_linear_operator(values):
        values = on_host(as_input(values))
        if not is_sparse(values):
            precision_of(values.dtype)
    if len(values.shape) != 2 or 0 in values.shape:
        raise ValueError(f"{name} must be a matrix or an operator, got {checks.described(values)}")
    return values


def matrix(values: Array) -> Operator:
    """Its name is a kind in pickles."""
    values = _checked("the matrix", values)
    if is_linear_operator(values):
        return Operator(Recipe.of(matrix, locals()), Foreign(values))

    # A copy, so that a later change to the caller's matrix cannot reach the operator.
    sparse, is_complex = is_sparse(values), values.dtype.kind == "c"
    if sparse:
        values = values.tocsr().astype(complex if is_complex else float)
    else:
        values = np.array(values, result_dtype(values.dtype, False), order="F")
    parts = [values.real, values.imag] if is_complex else [values]
    maps = [Leaf(tables.GivenSparse(part)) if sparse else _dense_matrix(part) for part in parts]
    linear = Sum(maps[0], Product(Diagonal(maps[1].m, 1j), maps[1])) if is_complex else maps[0]
    return Operator(Recipe.of(matrix, locals()), linear)


def _dense_matrix(values: NDArray[Any]) -> Leaf:
    m, n = values.shape
    return Leaf(tables.GivenDense(m, range(n), values.transpose))
