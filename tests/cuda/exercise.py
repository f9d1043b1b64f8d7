"""Drives every CUDA kernel through its edge cases, in groups that can run side by side."""

from functools import partial

import numpy as np

import fastjl
from fastjl.backends import backend_for
from fastjl.diagnostics.read_limit import read_all
from tests.support import assert_close, normal


def both_ways(cupy, A, X):
    x = cupy.asarray(np.pad(X, [(0, 0), (1, 0)]))[:, 1:]  # rows of every alignment
    for given in (x, cupy.asarray(X)):
        Y = A.apply(given)
        assert_close(Y.get(), A.apply(X))
    assert_close(A.H.apply(Y).get(), A.H.apply(Y.get()))


def _each_both_ways(cupy, precision, *operators_and_counts):
    for A, count in operators_and_counts:
        both_ways(cupy, A, normal((count, A.shape[1]), precision))


def _sampled(basis, cupy, precision):
    _each_both_ways(
        cupy,
        precision,
        (fastjl.sors(3, 5, basis=basis, seed=0), 3),
        (fastjl.sors(100, 100, basis=basis, seed=0, replace=True), 35),
        (fastjl.sors(70, 37000, basis=basis, seed=0).columns(3, 36999), 1),
        (fastjl.sors(70, 17000, basis=basis, seed=0), 9),
        (fastjl.block_sors(5, 11000, m1=70, basis=basis, seed=0).columns(4100, 10999), 2),
    )


def _dft(cupy, precision):
    _each_both_ways(
        cupy,
        precision,
        (fastjl.sors(4100, 4200, basis="dft", seed=0).columns(9, 4199), 1),
        (fastjl.sors(9, 3000, basis="dft", seed=0, padded_size=3000), 1),
        (fastjl.sors(9, 3000, basis="dft", seed=0), 1),
    )


def _matrices(cupy, precision):
    for A in (fastjl.sparse_sign(9, 333, seed=0), fastjl.rademacher(3, 77, seed=0).columns(1, 70)):
        both_ways(cupy, A, normal((3, A.shape[1]), precision.upper()))
    both_ways(cupy, fastjl.sparse_sign(130, 333, seed=0), normal((35, 333), precision))
    for m in (100, 4096):
        both_ways(cupy, fastjl.outer_sketch(m, (37, 41), seed=0), normal((2, 37 * 41), precision))
    counting = cupy.asarray(np.arange(100_003, dtype="f") % 7)
    assert read_all(backend_for(counting), counting).get().sum() == counting.get().sum()


def _sketch(cupy, precision):
    _each_both_ways(
        cupy,
        precision,
        (fastjl.sketch(100, 2500, seed=0).columns(3, 2499), 3),
        (fastjl.sketch(100, 1100, seed=0), 9),
        (fastjl.sketch(600, 700, seed=0), 5),
        (fastjl.sketch(40_000, 70_000, seed=0).columns(65_000, 66_000), 1),
    )


def _square(cupy, precision):
    for n, count in [(77, 23), (2051, 2), (768, 7), (9216, 2)]:
        both_ways(cupy, fastjl.rotation(n, seed=0), normal((count, n), precision))
    for n, count in [(77, 23), (576, 17), (11008, 2)]:
        both_ways(cupy, fastjl.random_hadamard(n, seed=0), normal((count, n), precision))
    X = normal((2, 2**15), precision)
    x = cupy.asarray(X)
    assert_close(fastjl.fwht(x, out=x).get(), fastjl.fwht(X))


def _types(cupy, precision):
    for dtype in "eB" if precision == "f" else "bq":
        both_ways(cupy, fastjl.sors(9, 77, seed=0), (9 * normal((3, 77))).astype(dtype))
    if precision == "f":
        for n in (64, 2**15):
            x = cupy.asarray(X := normal((3, n)).astype("e"))
            assert np.allclose(fastjl.fwht(x, out=x).get(), fastjl.fwht(X), 2**-10, 1e-5)
        both_ways(cupy, fastjl.sketch(1024, 9000, seed=0), normal((3, 9000)).astype("e"))


def _layouts(cupy, precision):
    X = normal((3, 17000), precision)
    for A in (fastjl.sors(70, 17000, seed=0), fastjl.sketch(70, 17000, seed=0)):
        assert_close(A.apply_parts(cupy.split(cupy.asarray(X), [8, 9000], 1)).get(), A.apply(X))
        assert_close((A @ cupy.asarray(X.T.copy())).get(), A @ X.T)
    A, M = fastjl.sketch(8192, 17000, seed=0), normal((17000, 9), precision)
    assert_close((A @ cupy.asarray(M)).get(), A @ M)


GROUPS = {
    "hadamard": partial(_sampled, "hadamard"),
    "dct": partial(_sampled, "dct"),
    "dft": _dft,
    "sketch": _sketch,
    "rotation and fwht": _square,
    "matrices": _matrices,
    "narrow types": _types,
    "parts and columns": _layouts,
}


def every_kernel(cupy, precision):
    for group in GROUPS.values():
        group(cupy, precision)
