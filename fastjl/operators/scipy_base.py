"""What makes an `Operator` a SciPy `LinearOperator`, which SciPy tests for with isinstance."""

from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse.linalg

if TYPE_CHECKING:  # SciPy ships no types, and an untyped base would let any misspelling pass
    _LinearOperator = object
else:
    _LinearOperator = scipy.sparse.linalg.LinearOperator


class ScipyBase(_LinearOperator):
    """Points the private hooks, which SciPy and PyLops call directly, at the public members."""

    def _matvec(self: Any, x: Any) -> Any:
        return self.matvec(x) if x.ndim < 2 else self.apply(x, -2 if x.shape[-1] == 1 else -1)

    def _rmatvec(self: Any, y: Any) -> Any:
        return self.H._matvec(y)

    def _matmat(self: Any, X: Any) -> Any:
        return self.apply(X, -2)

    def _rmatmat(self: Any, Y: Any) -> Any:
        return self.H.apply(Y, -2)

    def _adjoint(self: Any) -> Any:
        return self.H

    def _transpose(self: Any) -> Any:
        return self.T

    @property
    def _xp(self) -> Any:
        """From SciPy 1.18, operators that are combined must name the same array library."""
        return _numpy_as_scipy_names_it()


@cache
def _numpy_as_scipy_names_it() -> Any:
    return getattr(scipy.sparse.linalg.aslinearoperator(np.ones((1, 1))), "_xp", np)
