"""SORS and E = BC: their members, and the sizes at which kernels tile, split and change route."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg

import fastjl
from fastjl.backends.common import tables
from fastjl.maps.transforms import sampled
from fastjl.operators.recipes import Recipe
from tests import definitions
from tests.factories import BASES
from tests.support import assert_close, normal

pytestmark = pytest.mark.many_variants
every_basis = pytest.mark.parametrize("basis", BASES)


def transform(basis, blocks, inverse=False):
    """U or U^H along the last axis, by SciPy. H_P is a Kronecker product of small ones."""
    if basis != "hadamard":
        name = "i" * inverse + {"dct": "dct", "dft": "fft"}[basis]
        return getattr(scipy.fft, name)(blocks, norm="ortho")
    size, done, result = blocks.shape[-1], 1, blocks
    while done < size:
        radix = min(64, size // done)
        grouped = result.reshape(-1, radix, done).swapaxes(1, 2)
        result = (
            (grouped.reshape(-1, radix) @ scipy.linalg.hadamard(radix, float))
            .reshape(grouped.shape)
            .swapaxes(1, 2)
        )
        done *= radix
    return result.reshape(blocks.shape) / np.sqrt(size)


def check_against_scipy(device, operator, source, basis, size, count, columns=None):
    """`operator` should flip `source.signs` and keep `source.rows` of each block of `size`."""
    n, rows = source.shape[1], source.rows
    held = slice(*columns) if columns else slice(0, n)
    operator = operator.columns(held.start, held.stop)
    blocks, gain = -(-n // size), np.sqrt(size / len(rows))
    X, Y = normal((count, held.stop - held.start), "f"), normal((count, blocks * len(rows)), "F")
    padded, spread = np.zeros((count, blocks * size)), np.zeros((count, blocks, size), complex)
    padded[:, held] = X * source.signs[held]
    forward = transform(basis, padded.reshape(spread.shape))[..., rows].reshape(count, -1) * gain
    np.add.at(spread, (..., rows), Y.reshape(count, blocks, -1))
    adjoint = transform(basis, spread, True).reshape(count, -1)[:, held] * source.signs[held] * gain
    for precision in "fd":
        for order in "CF"[:count]:
            x = device.put(X.astype(precision, order=order))
            assert_close(device.get(operator.apply(x)), forward)
        assert_close(device.get(operator.H.apply(device.put(Y), dtype=precision)), adjoint)


@every_basis
@pytest.mark.parametrize(
    ("count", "m", "n"),
    [
        (19, 256, 4096),
        (9, 1500, 8209),
        (2, 300, 150528),
        (1, 1024, 2**18 + 1),
        (9, 5000, 5000),
        (1, 9000, 100003),
    ],
)
def test_long_vectors(device, basis, count, m, n):
    A = fastjl.sors(m, n, basis=basis, seed=n, replace=n == 5000)
    check_against_scipy(device, A, A, basis, A.padded_size, count)


@every_basis
def test_many_points_as_columns(kernel, basis):
    for count, m, n in [(140, 1000, 2100), (9, 64, 140000), (20, 4500, 9000)]:
        A = fastjl.sors(m, n, basis=basis, seed=1)
        check_against_scipy(kernel, A, A, basis, A.padded_size, count)


@every_basis
@pytest.mark.parametrize(("m1", "n"), [(1, 50), (2, 77), (50, 9000), (100, 40000), (370, 270000)])
def test_blocks(device, basis, m1, n):
    E = fastjl.block_sors(8, n, m1=m1, basis=basis, seed=3)
    count = 9 if n < 10000 else 1
    check_against_scipy(device, E.C, E, basis, E.block_size, count)
    check_against_scipy(device, E.C, E, basis, E.block_size, count, (n // 3 + 1, n - 7))


@pytest.mark.large_devices
@every_basis
@pytest.mark.parametrize("m", [100, 4500])
def test_column_ranges_of_a_long_vector(device, basis, m):
    A = fastjl.sors(m, 70001, basis=basis, seed=4)
    for columns in [(32700, 32801), (12345, 70001)]:
        check_against_scipy(device, A, A, basis, A.padded_size, 1, columns)


@pytest.mark.parametrize("basis", ["dct", "dft"])
@pytest.mark.parametrize("size", [1009, 1000, 12000, 2 * 4099])
@pytest.mark.parametrize("m", [5, 100])
def test_exact_lengths(device, basis, size, m):
    A = fastjl.sors(m, size, basis=basis, seed=4, padded_size=size)
    check_against_scipy(device, A, A, basis, size, 2)


def keeping(basis, size, rows):
    table = tables.Sampling(basis, size, range(size), len(rows), lambda: np.array(rows), None, 1.0)
    return fastjl.Operator(Recipe("test", {}), sampled(table))


@pytest.mark.parametrize("basis", ["dct", "dft"])
@pytest.mark.parametrize("size", [8, 15, 64, 1001, 1024])
@pytest.mark.parametrize("others", [0, 9])
def test_rows_zero_and_half(device, basis, size, others):
    rows = [0, size // 2, *range(1, min(others, size - 2))]
    A, matrix = (
        keeping(basis, size, rows),
        definitions.basis_entries(basis, size, rows, range(size)),
    )
    x, y = normal(size, complex), normal(len(rows), complex)
    assert_close(device.get(A.matvec(device.put(x))), matrix @ x)
    assert_close(device.get(A.rmatvec(device.put(y))), matrix.conj().T @ y)


@every_basis
def test_repeated_rows_add(device, basis):
    spread = device.get(keeping(basis, 4, [2, 2, 0]).rmatvec(device.put(np.array([1.0, 5, 7]))))
    assert_close(transform(basis, spread), np.array([7.0, 0, 6, 0]))


def test_hadamard_entries_have_one_magnitude():
    assert np.array_equal(abs(fastjl.sors(64, 1000, seed=0).to_dense()), np.full((64, 1000), 1 / 8))


def test_padding_rule():
    for n in [*range(1, 70), 150528, 10**6, 2**20, 2**20 + 1]:
        for basis in BASES:
            assert fastjl.sors(1, n, basis=basis).padded_size == definitions.padded(basis, n)


def test_rows_and_signs_are_read_only():
    for A in (fastjl.sors(4, 100), fastjl.block_sors(4, 100), fastjl.sors(4, 100, rounds=2)):
        assert set(A.signs) == {-1, 1}
        assert len(A.signs) == 100
        for values in (A.rows, A.signs):
            with pytest.raises(ValueError, match="read-only"):
                values[0] = 1
            with pytest.raises(ValueError, match="WRITEABLE"):
                values.flags.writeable = True


def test_e_is_b_times_c(device):
    E = fastjl.block_sors(8, 1000, seed=1)
    assert (E.m1, E.block_size, E.B.shape, E.C.shape) == (16, 256, (8, 64), (64, 1000))
    x = device.put(normal(1000))
    assert np.array_equal(device.get(E @ x), device.get(E.B @ (E.C @ x)))


def test_second_round_keeps_a_coordinate_subspace():
    def smallest_singular_value(rounds):
        A = fastjl.sors(1024, 16384, seed=0, rounds=rounds)
        return np.linalg.svd(A.columns(0, 256).to_dense(), compute_uv=False)[-1]

    assert smallest_singular_value(1) < 1e-8
    assert smallest_singular_value(2) > 0.45  # a Gaussian matrix's is near 1 - sqrt(256 / 1024)


def rounds_by_scipy(m, n, seed, rounds, X):
    A = fastjl.sors(m, n, seed=seed, rounds=rounds)
    size = A.padded_size
    mixed = np.pad(X.astype(float), ((0, 0), (0, size - n)))
    for substream in range(rounds - 1):
        counter = int.from_bytes(b"permute", "little") << 192 | substream << 128
        keys = np.random.Philox(key=seed, counter=counter).random_raw(size)
        order = np.lexsort((keys, np.arange(size) // 2**16))
        mixed = transform(
            "hadamard", (mixed * definitions.signs(seed, size, substream=substream))[:, order]
        )
    last = transform("hadamard", mixed * definitions.signs(seed, size, substream=rounds - 1))
    return A, last[:, A.rows] * np.sqrt(size / m)


def test_rounds_permute_within_windows(kernel):
    x = normal(70000)
    A, (expected,) = rounds_by_scipy(50, len(x), 6, 2, x[None])
    assert_close(kernel.get(A.matvec(x)), expected)


def test_columns_far_into_a_huge_operator(device):
    n, start, length = 2**36, 2**35 + 2**18 - 77, 200
    x, columns = normal(length), np.arange(start, start + length)
    flipped = x * definitions.signs(7, length, start=start)
    A = fastjl.sors(16, n, seed=7)
    expected = definitions.basis_entries("hadamard", n, A.rows, columns) @ flipped * np.sqrt(n / 16)
    assert_close(device.get(A.columns(start, start + length) @ device.put(x)), expected)

    E = fastjl.block_sors(4, n, m1=512, seed=7)
    inner = definitions.basis_entries("hadamard", 2**18, E.rows, columns % 2**18) * np.sqrt(512)
    middle = np.concatenate([inner[:, :77] @ flipped[:77], inner[:, 77:] @ flipped[77:]])
    outer = E.B.columns(2**26, 2**26 + 1024).to_dense()
    assert_close(device.get(E.columns(start, start + length) @ device.put(x)), outer @ middle)


@pytest.mark.slow
def test_more_than_2_to_the_31_elements():
    flat = np.zeros(2049 * 2**20, np.int8)
    flat[-1000:] = np.arange(1000) % 127
    for n in (2**20, len(flat)):
        A = fastjl.sors(32, n, seed=0)
        result = A.apply(flat.reshape(-1, n), dtype="f")
        entries = definitions.basis_entries("hadamard", A.padded_size, A.rows, range(n - 1000, n))
        flipped = flat[-1000:] * definitions.signs(0, 1000, start=n - 1000)
        assert_close(result[-1], entries @ flipped * np.sqrt(A.padded_size / 32))
        assert not result[:-1].any()
