"""Recovers a photograph from random measurements, using its sparsity under the 2-D DCT."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dctn, idctn
from scipy.sparse.linalg import LinearOperator
from skimage import data, transform

import fastjl


def main(side: int = 128) -> tuple[float, float]:
    photograph = transform.downscale_local_mean(data.camera(), 512 // side).ravel()
    n = len(photograph)

    def on_image(function: Any) -> Any:
        def apply(vector: NDArray[Any]) -> NDArray[Any]:
            return np.asarray(function(vector.reshape(side, side), norm="ortho").ravel())

        return apply

    dictionary = LinearOperator((n, n), matvec=on_image(idctn), rmatvec=on_image(dctn), dtype=float)
    A = fastjl.sors(n * 2 // 5, n, seed=0)
    result = fastjl.recover(A, A @ photograph, dictionary=dictionary, holdout=n // 20)

    size = float(np.linalg.norm(photograph))
    error = float(np.linalg.norm(result.x - photograph)) / size
    estimate = (result.error_estimate or 0) / size
    print(f"{n} pixels from {A.shape[0]} measurements, in {result.iterations} iterations")
    print(f"relative error {error:.3f}; estimated without the photograph: {estimate:.3f}")
    return error, estimate


if __name__ == "__main__":
    main()
