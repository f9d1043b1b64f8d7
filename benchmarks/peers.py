"""The same matrices as users would apply them without fastjl: signs, a whole transform, gather."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import ducc0
import fht_cpu
import numpy as np
import scipy.fft
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

import fastjl
from benchmarks.timing import Call, check_close, fastest
from fastjl.backends import cpu
from fastjl.diagnostics.read_limit import read_all

Transform = Callable[[NDArray[Any], int], NDArray[Any]]
Embed = Callable[[NDArray[Any]], NDArray[Any]]

# By basis and library. Each takes a buffer that it may overwrite, and a thread count.
TRANSFORMS: dict[str, dict[str, Transform]] = {
    "hadamard": {"fht_cpu": lambda x, threads: fht_cpu.fht(x, num_threads=threads)},
    "dct": {
        "scipy.fft": lambda x, threads: scipy.fft.dct(x, overwrite_x=True, workers=threads),
        "ducc0": lambda x, threads: ducc0.fft.dct(x, 2, axes=[1], out=x, nthreads=threads),
    },
    "dft": {
        "scipy.fft": lambda x, threads: scipy.fft.rfft(x, overwrite_x=True, workers=threads),
        "ducc0": lambda x, threads: ducc0.fft.r2c(x, axes=[1], nthreads=threads),
    },
}
_TRIAL_BYTES = 2**26
_CHUNK_BYTES = (2**19, 2**21, 2**23, _TRIAL_BYTES)


class Pipeline:
    """Plain SORS, or the factor C of E = BC, with an unnormalised transform from a library."""

    def __init__(
        self, operator: Any, basis: str, library: str, like: NDArray[Any], height: int
    ) -> None:
        self.transform, self.threads = TRANSFORMS[basis][library], fastjl.info()["threads"]
        real = np.promote_types(like.dtype, np.float32)  # no library transforms bfloat16
        self.size = getattr(operator, "block_size", None) or operator.padded_size
        self.signs, rows = operator.signs.astype(real), operator.rows
        self.blocks = -(-like.shape[1] // self.size)
        self.buffer = np.zeros((height, self.blocks * self.size), real)
        self.mirrored = 2 * rows > self.size if basis == "dft" else None
        self.kept = rows if self.mirrored is None else np.minimum(rows, self.size - rows)
        weights = np.where(rows == 0, 0.5, 0.5**0.5) if basis == "dct" else np.ones(len(rows))
        self.weights = (weights / np.sqrt(len(rows))).astype(real)
        self.dtype = np.result_type(real, np.complex64) if basis == "dft" else real

    def __call__(self, x: NDArray[Any]) -> NDArray[Any]:
        n, height = x.shape[1], len(self.buffer)
        out = np.empty((len(x) * self.blocks, len(self.kept)), self.dtype)
        for first in range(0, len(x), height):
            work = self.buffer[: len(x) - first]
            np.multiply(x[first : first + height], self.signs, out=work[:, :n])
            work[:, n:] = 0
            spectrum = self.transform(work.reshape(-1, self.size), self.threads)
            target = out[first * self.blocks :][: len(spectrum)]
            spectrum.take(self.kept, axis=1, out=target, mode="clip")
        out *= self.weights
        if self.mirrored is not None:
            out.imag *= np.where(self.mirrored, -1, 1).astype(self.weights.dtype)
        return out.reshape(len(x), -1)


@dataclass(frozen=True)
class Tuned:
    """Builds the pipeline with the settings that were found fastest."""

    settings: str
    build: Callable[[], Embed]

    def __call__(self) -> Embed:
        return self.build()


def best_pipeline(operator: Any, basis: str, x: NDArray[Any], library: str | None = None) -> Tuned:
    """The fastest library and chunk size for `x`, checked against the operator."""

    def race(settings: set[tuple[str, int]], points: NDArray[Any]) -> tuple[str, int]:
        calls = {
            (name, height): partial(Pipeline(operator, basis, name, x, height), points)
            for name, height in sorted(settings)
        }
        return fastest(calls)

    trial = x[: max(2, _TRIAL_BYTES // x[0].nbytes)]
    heights = {min(len(x), max(1, size // x[0].nbytes)) for size in _CHUNK_BYTES}
    name, height = race(set(product([library] if library else TRANSFORMS[basis], heights)), trial)
    # One call for the whole batch can be judged only on the whole batch, where page faults count.
    name, height = race({(name, height), (name, len(x))}, x)

    best = f"{name}, {height} rows at a time"
    build: Callable[[], Embed] = partial(Pipeline, operator, basis, name, x, height)
    if hasattr(operator, "B"):
        # BLAS's idle threads hinder the next transform, so one thread may be quicker than all.
        transposed = operator.B.to_dense().T.astype(x.dtype)
        whole = {
            f"{best}, BLAS threads: {count}": partial(_ThenDense, build, transposed, count)
            for count in sorted({1, fastjl.info()["threads"]})
        }
        best = fastest({name: partial(make(), trial) for name, make in whole.items()}, settle=0.15)
        build = whole[best]
    check_close(best, build()(x[:2]), operator.apply(x[:2]))
    return Tuned(best, build)


class _ThenDense:
    def __init__(self, build: Callable[[], Embed], transposed: NDArray[Any], threads: int) -> None:
        self.inner, self.transposed, self.threads = build(), transposed, threads
        self.blas = ThreadpoolController().select(user_api="blas")

    def __call__(self, x: NDArray[Any]) -> NDArray[Any]:
        middle = self.inner(x)
        with self.blas.limit(limits=self.threads):
            if middle.dtype.kind != "c":
                return middle @ self.transposed
            parts = np.concatenate([middle.real, middle.imag]) @ self.transposed  # all real
        return parts[: len(x)] + 1j * parts[len(x) :]


def read_limit(x: NDArray[Any]) -> Call:
    """One threaded SIMD sum over the bytes of `x`, on the widest instruction set."""
    backend = cpu.named(cpu.usable_kernels()[0])
    if read_all(backend, np.ones(1000003, np.float32)).sum() != 1000003:
        raise AssertionError("the read limit does not read everything")
    return partial(read_all, backend, x.ravel("K").view(np.float32))
