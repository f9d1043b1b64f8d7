"""The same matrices as CuPy users would apply them: signs, a whole transform, and a gather."""

import importlib
import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

Embed = Callable[[Any], Any]

_LONGEST_DAO_TRANSFORM = 32768


def _hadamard_by_products(cupy: Any, n: int, dtype: Any) -> Any:
    """Plain CuPy has no Hadamard transform. Its best is a few products with H_64."""
    from scipy.linalg import hadamard

    levels = n.bit_length() - 1
    radices = [2 ** min(6, levels - done) for done in range(0, levels, 6)]
    factors = [cupy.asarray((hadamard(radix) / np.sqrt(radix)).astype(dtype)) for radix in radices]

    def transform(x: Any) -> Any:
        for factor in factors:  # each turn moves the digit that it transformed to the front
            turned = cupy.dot(x.reshape(-1, len(factor)), factor).reshape(len(x), -1, len(factor))
            x = cupy.ascontiguousarray(cupy.moveaxis(turned, 2, 1)).reshape(x.shape)
        return x

    return transform


def _dao(cupy: Any, x: Any) -> Any:
    torch, dao = map(importlib.import_module, ("torch", "fast_hadamard_transform"))
    return cupy.from_dlpack(dao.hadamard_transform(torch.from_dlpack(x), x.shape[1] ** -0.5))


def _transforms(cupy: Any, basis: str, size: int) -> dict[str, Embed]:
    """By library. CuPy's DCT and DFT run on cuFFT."""
    if basis == "dct":
        return {"CuPy": partial(importlib.import_module("cupyx.scipy.fft").dct, norm="ortho")}
    if basis == "dft":
        return {"CuPy": partial(cupy.fft.rfft, norm="ortho")}
    transforms = {"CuPy": _hadamard_by_products(cupy, size, np.float32)}
    if size <= _LONGEST_DAO_TRANSFORM and importlib.util.find_spec("fast_hadamard_transform"):
        transforms["Dao"] = partial(_dao, cupy)
    return transforms


def pipelines(cupy: Any, A: Any, basis: str) -> dict[str, Embed]:
    """`sors` or `block_sors` in float32, by library. The length must be a power of two."""
    size, rows = getattr(A, "block_size", None) or A.padded_size, A.rows
    signs = cupy.asarray((A.signs * np.sqrt(size / len(rows))).astype(np.float32))
    bins = np.minimum(rows, size - rows) if basis == "dft" else rows
    kept, mirrored = cupy.asarray(bins), cupy.asarray(np.where(bins == rows, 1, -1).astype("f"))
    outer = cupy.asarray(A.B.to_dense().T.astype(np.float32)) if hasattr(A, "B") else None

    def embed(transform: Embed, x: Any) -> Any:
        result = cupy.take(transform((x * signs).reshape(-1, size)), kept, axis=1)
        if basis == "dft":
            cupy.multiply(result.imag, mirrored, out=result.imag)
        if outer is None:
            return result
        result = result.reshape(len(x), -1)
        if basis == "dft":  # two real products, so that B is not made complex on each call
            return cupy.dot(result.real, outer) + np.complex64(1j) * cupy.dot(result.imag, outer)
        return cupy.dot(result, outer)

    return {name: partial(embed, each) for name, each in _transforms(cupy, basis, size).items()}
