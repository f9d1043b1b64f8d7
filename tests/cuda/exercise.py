"""Drives every CUDA kernel through its edge cases, for the checks that watch memory."""

import numpy as np

import fastjl
from fastjl.backends.cuda import kernels
from tests.cuda import stand_in
from tests.support import assert_close, normal

# Each edit leaves the numbers right in at least one order of threads.
FAULTS = {
    "none": ("", ""),
    "missing barrier": ("__syncthreads();  // the next step overwrites the tile", ""),
    "shifted index": (
        "return index ^ (index >> 3 & 31);",
        "return 1 + (index ^ (index >> 3 & 31));",
    ),
    "misaligned load": ("((u64)base + at) % sizeof(Packet<T>) == 0", "true"),
}


def edit_for(fault):
    old, new = FAULTS[fault]

    assert old in kernels.source(kernels.VARIANTS[0])
    return lambda source: source.replace(old, new)


def both_ways(cupy, A, X):
    x = cupy.asarray(np.pad(X, [(0, 0), (1, 0)]))[:, 1:]  # rows of every alignment
    for given in (x, cupy.asarray(X)):
        Y = A.apply(given)
        assert_close(Y.get(), A.apply(X))
    assert_close(A.H.apply(Y).get(), A.H.apply(Y.get()))


def one_kernel(cupy, basis="hadamard"):
    A, X = fastjl.sors(40, 40000, basis=basis, seed=0), normal((1, 40001), "f")
    assert_close(A.apply(cupy.asarray(X)[:, 1:]).get(), A.apply(X[:, 1:]))


def every_kernel(cupy, precision):
    for basis in ("hadamard", "dct", "dft"):
        for A, count in [
            (fastjl.sors(3, 5, basis=basis, seed=0), 3),
            (fastjl.sors(100, 100, basis=basis, seed=0, replace=True), 35),
            (fastjl.sors(70, 37000, basis=basis, seed=0).columns(3, 36999), 1),
            (fastjl.sors(4100, 4200, basis=basis, seed=0).columns(9, 4199), 1),
            (fastjl.block_sors(5, 11000, m1=70, basis=basis, seed=0).columns(4100, 10999), 2),
        ]:
            both_ways(cupy, A, normal((count, A.shape[1]), precision))
    for A in (fastjl.sparse_sign(9, 333, seed=0), fastjl.rademacher(3, 77, seed=0).columns(1, 70)):
        both_ways(cupy, A, normal((3, A.shape[1]), precision.upper()))
    for dtype in "eB" if precision == "f" else "bhiq":
        both_ways(cupy, fastjl.sors(9, 77, seed=0), (9 * normal((3, 77))).astype(dtype))
    X = normal((2, 2**13), precision)
    x = cupy.asarray(X)
    assert_close(fastjl.fwht(x, out=x).get(), fastjl.fwht(X))
    launched = {launch.kernel for launch in stand_in.launches}
    assert launched >= {name for names in kernels.KERNELS.values() for name in names}
