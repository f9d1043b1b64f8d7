"""Bad input gets an error that names what was given and what was expected."""

import numpy as np
import pytest
from scipy.sparse import csr_array

import fastjl
from fastjl.families.kinds import FAMILIES
from tests.support import run_python

REQUIRED = {"block_diagonal": {"blocks": 1}, "orthonormal_system": {"system": "chebyshev"}}
A = fastjl.sors(4, 10, seed=0)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(
    ("m", "n", "seed", "error", "message"),
    [
        (25, 0, 0, ValueError, "n must be at least 1, got 0"),
        (0, 99, 0, ValueError, "m must be at least 1, got 0"),
        (2.5, 99, 0, TypeError, "m must be an integer, got 2.5"),
        (True, 99, 0, TypeError, "m must be an integer, got True"),
        (1000, 64, 0, ValueError, r"the order is \(m, n\)"),
        (25, 2**49, 0, ValueError, r"n must be at most 2\*\*"),
        (2**29, 2**29, 0, ValueError, r"m must be at most 2\*\*"),
        (49, 99, -1, ValueError, "seed must be at least 0, got -1"),
        (49, 99, 2**128, ValueError, "seed must be at most"),
        (49, 99, 1.0, TypeError, "seed must be an integer, None, a Generator"),
        (49, 99, True, TypeError, "seed must be an integer, got True"),
    ],
)
def test_constructors(name, m, n, seed, error, message):
    with pytest.raises(error, match=message):
        FAMILIES[name](m, n, seed=seed, **REQUIRED.get(name, {}))


CALLS = [
    (
        lambda: fastjl.sors(4, 10, basis="walsh"),
        ValueError,
        "'hadamard', 'dct', 'dft', got 'walsh'",
    ),
    (lambda: fastjl.sors(4, 10, replace="no"), TypeError, "replace must be True or False"),
    (lambda: fastjl.sors(4, 10, rounds=0), ValueError, "rounds must be at least 1"),
    (lambda: fastjl.sors(4, 2**36, rounds=2), ValueError, r"padded_size must be at most 2\*\*30"),
    (lambda: fastjl.sors(4, 10, padded_size=8), ValueError, "padded_size must be at least 10"),
    (lambda: fastjl.sors(4, 10, padded_size=10), ValueError, "power of two for Hadamard, got 10"),
    (lambda: fastjl.sors(4, 2**36).signs, ValueError, r"up to n = 2\*\*32"),
    (lambda: fastjl.sors(4, 2**36).to_dense(), ValueError, r"limited to 2\*\*28 entries"),
    (lambda: fastjl.block_sors(4, 10, m1=17), ValueError, "m1 must be at most 16"),
    (lambda: fastjl.block_sors(4, 10, outer="x"), ValueError, "'gaussian', 'rademacher', got 'x'"),
    (lambda: fastjl.sparse_sign(4, 10, nnz=5), ValueError, "nnz must be at most 4"),
    (lambda: fastjl.orthoprojector(1024, 2**20), ValueError, "orthoprojector stores its matrix"),
    (lambda: fastjl.block_diagonal(4, 10, blocks=5), ValueError, "blocks must be at most 4"),
    (lambda: fastjl.orthonormal_system(4, 10, system="x"), ValueError, "system must be one of"),
    (lambda: fastjl.devore(100, 1000), ValueError, "nearest valid m: 49 and 121"),
    (lambda: fastjl.devore(9, 1000), ValueError, "nearest valid m: 25$"),
    (lambda: fastjl.modular_binary(27, 300), ValueError, "nearest valid m: 26 and 28"),
    (lambda: fastjl.hashed(A, 5), ValueError, "m must be at most 4"),
    (lambda: fastjl.with_random_signs(np.ones(3)), ValueError, "Phi must be a matrix"),
    (lambda: fastjl.with_random_signs(A, psi=np.eye(3)), ValueError, r"expected \(10, 10\)"),
    (lambda: fastjl.blockwise(np.ones((2, 9)), A, 25), ValueError, "expected 12 columns"),
    (lambda: fastjl.set_num_threads(0), ValueError, "thread count must be at least 1"),
    (lambda: A.matvec(np.ones(9)), ValueError, r"got shape \(9,\); expected \(10,\) or"),
    (lambda: A.rmatvec(np.ones(10)), ValueError, r"expected \(4,\) or"),
    (lambda: A.matmat(np.ones(10)), ValueError, r"expected \(10, k\)"),
    (lambda: A.apply(np.ones((10, 3))), ValueError, r"\(10, 3\).*length 10 along axis 1"),
    (lambda: A.apply(np.ones(10), axis=1), ValueError, "axis.*at most 0, got 1"),
    (lambda: A.apply(np.ones(10), axis=0.0), TypeError, "axis.*must be an integer"),
    (lambda: A.apply(3.0), ValueError, "got a scalar"),
    (lambda: A.apply(np.ones(10), dtype=int), TypeError, "dtype must be float32.*got int64"),
    (lambda: A.matvec(np.ma.ones(10)), TypeError, "masked array"),
    (lambda: A.matvec(np.ones(10, object)), TypeError, "an object array"),
    (lambda: A.matvec(np.ones(10, str)), TypeError, "a string array"),
    (lambda: A.matvec(np.ones(10, "m8[s]")), TypeError, "timedelta64"),
    (lambda: A.matvec(np.ones(10, "u1,u1")), TypeError, "expected booleans"),
    (lambda: A.apply(csr_array(([1.0], [10], [0, 1]), (1, 10))), ValueError, r"in range\(10\)"),
    (lambda: A.columns(3, 3), ValueError, "stop must be at least 4"),
    (lambda: A.columns(-1, 3), ValueError, "start must be at least 0"),
    (lambda: A.columns(0, 11), ValueError, "stop must be at most 10"),
    (lambda: A @ A, ValueError, r"shapes \(4, 10\) and \(4, 10\)"),
    (lambda: A + A.T, ValueError, r"cannot add shapes \(4, 10\) and \(10, 4\)"),
    (lambda: A + np.ones((4, 10)), TypeError, "aslinearoperator makes one"),
    (lambda: A / np.ones(4), TypeError, "/ takes a number"),
    (lambda: A.matmat(A.T), TypeError, "got an operator; expected an array"),
    (lambda: fastjl.sors(fastjl.min_dim(1000, 0.1), 784), ValueError, "min_dim.*larger eps"),
    (lambda: A * np.inf, ValueError, "must be finite"),
]


@pytest.mark.parametrize(("call", "error", "message"), CALLS, ids=[case[2] for case in CALLS])
def test_calls(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_bad_out_is_refused_before_any_write():
    memory = np.zeros(8)
    overlapping = np.lib.stride_tricks.as_strided(memory, (2, 4), (8, 8))
    for out, error, message in [
        (memory.reshape(4, 2), ValueError, r"out has shape \(4, 2\); expected \(2, 4\)"),
        (memory.view(np.int64).reshape(2, 4), TypeError, "out has dtype int64"),
        (np.broadcast_to(memory.reshape(2, 4), (2, 4)), ValueError, "read-only"),
        (overlapping, ValueError, "overlaps itself"),
        ([0] * 4, TypeError, "out must be a numpy array"),
    ]:
        with pytest.raises(error, match=message):
            A.apply(np.ones((2, 10)), out=out)
        assert not memory.any()


@pytest.mark.parametrize("make", ["sketch", "sors"])
def test_tables_that_do_not_fit_are_named(make):
    code = f"""
        import resource, numpy as np, fastjl
        resource.setrlimit(resource.RLIMIT_DATA, (2**34, 2**34))  # in case memory is overcommitted
        fastjl.{make}(64, 2**40) @ np.broadcast_to(np.float32(1), 2**40)
    """
    last = run_python(code, check=False).stderr.splitlines()[-1]
    assert last.startswith("MemoryError") and "tables" in last and "A.columns" in last
