"""The kernels' edge cases, their arguments and their traffic.

On the virtual GPU every test also checks bounds, alignment, barriers, shuffle masks and races in
shared memory.
"""

import ml_dtypes
import numpy as np
import pytest

import fastjl
from fastjl.backends.common import tables
from fastjl.backends.cuda.common import kernels
from tests import definitions, virtual_gpu
from tests.cuda import exercise
from tests.support import assert_close, normal

OUR_KERNELS = set(kernels.kernel_files())
FLOAT32_KERNELS = {"rotate_chunks", "sketch_halves", "sketch_staged"}


def ours(record):
    return [launch for launch in record.launches if launch.kernel in OUR_KERNELS]


@pytest.mark.parametrize("precision", ["f", pytest.param("d", marks=pytest.mark.slow)])
def test_every_kernel_is_right_and_none_races(precision, cuda):
    with cuda.recording(watch=True) as record:
        exercise.every_kernel(cuda.xp, precision)
    expected = OUR_KERNELS - (FLOAT32_KERNELS if precision == "d" else set())
    assert {launch.kernel for launch in ours(record)} == expected


@pytest.mark.parametrize("precision", ["f", pytest.param("d", marks=pytest.mark.slow)])
def test_arguments_have_the_types_of_the_parameters(precision, virtual, monkeypatch):
    """CuPy does not check them."""
    given, launch = [], kernels.Compiled.launch

    def described(value):
        if isinstance(value, virtual.xp.ndarray) or type(value) is int:
            return "integer", 8
        assert isinstance(value, np.generic | np.ndarray), "a Python float has no fixed width"
        return {"f": "float", "V": "bytes"}.get(value.dtype.kind, "integer"), value.nbytes

    def spy(self, grid, arguments, stream):
        assert min(grid) > 0, "CuPy would run one block"
        given.append(tuple(map(described, arguments)))
        launch(self, grid, arguments, stream)

    monkeypatch.setattr(kernels.Compiled, "launch", spy)
    with virtual_gpu.recording() as record:
        exercise.every_kernel(virtual.xp, precision)
    assert given == [launch.parameters for launch in ours(record)]


@pytest.mark.large_devices
@pytest.mark.parametrize(
    ("basis", "size"), [("hadamard", 2**20), ("dft", 5 * 2**17), ("dct", 32 * 2049)]
)
def test_one_vector_split_over_the_whole_device(basis, size, cuda):
    """The last size has no tile, and goes to the general kernels."""
    n = size - size // 3
    A, x = fastjl.sors(100, n, basis=basis, seed=0, padded_size=size), normal(n, "f")
    y = A.matvec(cuda.put(x))
    assert_close(y.get(), A.matvec(x.astype(float)))
    assert_close(A.rmatvec(y).get(), A.rmatvec(y.get()))


@pytest.mark.parametrize("dtype", [np.float16, ml_dtypes.bfloat16], ids=["float16", "bfloat16"])
@pytest.mark.parametrize("length", [1, 64])
def test_every_16_bit_number_converts_exactly(cuda, dtype, length):
    if dtype is not np.float16 and not cuda.has_bfloat16:
        pytest.skip("CuPy has bfloat16 from version 14")
    X = np.zeros((2**16, length), dtype)
    X[:, 0] = np.arange(2**16, dtype=np.uint16).view(dtype)
    with np.errstate(all="ignore"):
        expected = X[:, 0].astype("f")
        expected[abs(expected) < np.finfo("f").tiny] = 0  # CuPy flushes denormals
    result = fastjl.fwht(cuda.put(X), norm="backward").get()
    assert np.array_equal(result[:, -1], expected, equal_nan=True)


@pytest.mark.parametrize("dtype", [np.float16, ml_dtypes.bfloat16], ids=["float16", "bfloat16"])
@pytest.mark.parametrize(("n", "launches"), [(4, 1), (512, 1), (4096, 1), (2**15, 2)])
def test_fwht_rounds_once_in_its_last_kernel(cuda, dtype, n, launches):
    if dtype is not np.float16 and not cuda.has_bfloat16:
        pytest.skip("CuPy has bfloat16 from version 14")
    X = np.round(9 * normal((3, n))).astype(dtype)  # whose sums are exact in float32
    x, expected = cuda.put(X), fastjl.fwht(X.astype(float), norm="backward").astype(dtype)
    fastjl.fwht(x, norm="backward", out=cuda.put(X))
    with cuda.recording(watch=True) as record:
        fastjl.fwht(x, norm="backward", out=x)
    assert len(record.launches) == launches
    assert np.array_equal(x.get(), expected)


@pytest.mark.parametrize("name", ["gaussian", "rademacher"])
@pytest.mark.parametrize("column", [2**22, 2**25, 2**30, 2**40 - 2])
def test_random_entries_far_into_their_stream(cuda, name, column):
    A = getattr(fastjl, name)(1024, 2**40, seed=2**100 + 3).columns(column - 1, column + 2)
    assert_close(A.apply(cuda.put(np.eye(3))).get(), A.to_dense().T)


@pytest.mark.parametrize("n", [4096, 4097, 2**19 + 77])
def test_long_sums_through_cublas_stay_accurate(cuda, n):
    A, X = fastjl.gaussian(16, n, seed=0), normal((5, n), "f")
    assert_close(A.apply(cuda.put(X)).get(), A.apply(X.astype(float)))
    tall = normal((n, 3))
    B = fastjl.with_random_signs(tall, seed=0)
    expected = X @ tall * definitions.signs(0, 3, "flips")
    assert_close(B.H.apply(cuda.put(X)).get(), expected)


def test_a_sum_over_many_tiles_stays_accurate(device, monkeypatch):
    monkeypatch.setattr(tables, "TILE_ENTRIES", 1)
    monkeypatch.setattr(tables, "STORED_ENTRIES", 0)
    A = fastjl.rademacher(1, 1000, seed=0)
    x = A.to_dense()[0] * np.append(1, np.full(999, 2.0**-25))  # each alone rounds away
    assert_close(device.get(A.matvec(device.put(x.astype("f")))), np.array([1 + 999 * 2.0**-25]))


@pytest.mark.parametrize("make", [fastjl.sors, fastjl.block_sors])
@pytest.mark.slow
def test_w2_reads_its_input_once(make, virtual):
    A = make(1024, 2**16, seed=0)
    with virtual.xp.cuda.Device(virtual_gpu.LIKE_A100):
        x = virtual.xp.zeros((1024, 2**16), "f")
        A.apply(x[:1])
        with virtual_gpu.recording() as record:
            A.apply(x)
    assert len(record.launches) <= 3
    # Tables smaller than any L2 cache count once, however often they are read.
    traffic = sum(
        min(moved, size) if size <= 2**20 else moved
        for launch in record.launches
        for size, moved in launch.traffic.values()
    )
    assert 1 <= traffic / x.nbytes <= 1.15


@pytest.mark.parametrize("precision", "fd")
def test_the_hadamard_transform_has_no_bank_conflicts(precision, virtual):
    with virtual_gpu.recording(watch=True) as record:
        fastjl.fwht(virtual.put(np.ones(4096, precision)))
    assert record.total("wavefronts") > record.total("bank_conflicts") == 0


def test_offsets_past_2_to_the_32(cuda):
    x = cuda.xp.empty((3, 2**31 + 64), np.int8)[:, -100:]  # untouched pages cost nothing
    X = (30 * normal((3, 100))).astype(np.int8)
    for row in range(3):
        x[row].set(X[row])
    for A in (fastjl.sors(8, 100), fastjl.sors(8, 100, basis="dct"), fastjl.sparse_sign(8, 100)):
        assert_close(A.apply(x).get(), A.apply(X))
