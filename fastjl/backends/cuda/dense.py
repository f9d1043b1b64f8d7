"""Dense products, through cuBLAS."""

import numpy as np

from fastjl.backends.base import StoredProduct
from fastjl.backends.cuda.device import CudaDevice
from fastjl.backends.dtypes import Array

# cuBLAS may add an entry's terms one by one, so that its error grows as their square root. In
# float32 it is about 1e-6 for this many.
_MOST_TERMS = 4096


class DenseProduct(StoredProduct[CudaDevice]):
    def _multiply(self, x: Array, matrix: Array, out: Array) -> None:
        xp, (terms, outputs) = self.backend.xp, matrix.shape
        self.backend.require_library("cuBLAS")
        for rows in self.backend.row_chunks(x.shape[0], terms + -(-terms // _MOST_TERMS) * outputs):
            points, target = self.backend.cast(x[rows], matrix.dtype), out[rows]
            if terms > _MOST_TERMS:
                target[...] = self._in_pieces(points, matrix)
            elif target.flags.c_contiguous:
                xp.dot(points, matrix, out=target)
            else:
                target[...] = xp.dot(points, matrix)

    def _in_pieces(self, points: Array, matrix: Array) -> Array:
        """One batched product over pieces of the sums, which are then added in double precision."""
        xp, (pieces, rest) = self.backend.xp, divmod(len(matrix), _MOST_TERMS)
        whole = pieces * _MOST_TERMS
        left = points[:, :whole].reshape(len(points), pieces, _MOST_TERMS).transpose(1, 0, 2)
        right = matrix[:whole].reshape(pieces, _MOST_TERMS, -1)
        sums = xp.matmul(left, right).sum(axis=0, dtype=np.float64)
        if rest:
            sums += xp.dot(points[:, whole:], matrix[whole:])
        return sums
