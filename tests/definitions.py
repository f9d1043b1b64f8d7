"""Dense matrices from the formulas in docs/, with no code of fastjl's."""

import itertools
import math
from functools import lru_cache

import numpy as np
import scipy.linalg


@lru_cache(maxsize=4096)
def philox(counter, key):
    c0, c1, c2, c3 = counter
    k0, k1 = key
    for _ in range(10):
        high0, low0 = divmod(0xD2E7470EE14C6C93 * c0, 2**64)
        high1, low1 = divmod(0xCA5A826395121157 * c2, 2**64)
        c0, c1, c2, c3 = high1 ^ c1 ^ k0, low1, high0 ^ c3 ^ k1, low0
        k0, k1 = (k0 + 0x9E3779B97F4A7C15) % 2**64, (k1 + 0xBB67AE8584CAA73B) % 2**64
    return c0, c1, c2, c3


def word(seed, label, index, substream=0):
    counter = index // 4 + 1, 0, substream, int.from_bytes(label.encode(), "little")
    return philox(counter, (seed % 2**64, seed >> 64))[index % 4]


def words(seed, label, count, substream=0):
    return [word(seed, label, i, substream) for i in range(count)]


def signs(seed, count, label="signs", substream=0, start=0):
    bits = (
        word(seed, label, j // 64, substream) >> j % 64 & 1 for j in range(start, start + count)
    )
    return np.array([1.0 - 2 * bit for bit in bits])


def uniforms(seed, label, count, substream=0):
    return np.array([((w >> 32) + 0.5) / 2**32 for w in words(seed, label, count, substream)])


def rows(seed, m, size, replace=False):
    if not replace and 4 * m > size:
        return np.array(sorted(range(size), key=words(seed, "rows", size).__getitem__)[:m])
    chosen = []
    for index in itertools.count():
        row = word(seed, "rows", index) % size
        if replace or row not in chosen:
            chosen.append(row)
        if len(chosen) == m:
            return np.array(chosen)


def padded(basis, n):
    factors = [1] if basis == "hadamard" else [1, 3, 5, 7]
    return min(c << e for c in factors for e in range(50) if c << e >= n)


def basis_entries(basis, size, kept, columns):
    k, j = np.asarray(kept)[:, None], np.asarray(columns)
    if basis == "hadamard":
        ones = sum((k & j) >> bit & 1 for bit in range(size.bit_length()))
        return (-1.0) ** ones / math.sqrt(size)
    if basis == "dft":
        return np.exp(-2j * np.pi * (k * j % size) / size) / math.sqrt(size)
    angles = np.pi * (k * (2 * j + 1) % (4 * size)) / (2 * size)
    return np.cos(angles) * np.sqrt(np.where(k == 0, 1, 2) / size)


def unitary(basis, size):
    return basis_entries(basis, size, range(size), range(size))


def sors(m, n, seed, basis="hadamard", replace=False, rounds=1, padded_size=None):
    size = padded_size or padded(basis, n)
    matrix = basis_entries(
        basis, size, rows(seed, m, size, replace), range(size if rounds > 1 else n)
    )
    matrix = matrix * math.sqrt(size / m) * signs(seed, matrix.shape[1], substream=rounds - 1)
    for stage in reversed(range(rounds - 1)):
        keys = words(seed, "permute", size, stage)
        order = sorted(range(size), key=lambda j, keys=keys: (j // 2**16, keys[j]))
        permuted = np.empty_like(matrix)
        permuted[:, order] = matrix @ unitary(basis, size)
        matrix = permuted * signs(seed, size, substream=stage)
    return matrix[:, :n]


def gaussian(m, n, seed, substream=0):
    count = (m * n + 1) // 2
    radius = np.sqrt(-2 * np.log(uniforms(seed, "normals", count, substream)))
    angle = np.array(
        [2 * math.pi * (w % 2**32) / 2**32 for w in words(seed, "normals", count, substream)]
    )
    normals = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]).ravel()
    return normals[: m * n].reshape(n, m).T / math.sqrt(m)


def rademacher(m, n, seed):
    return signs(seed, m * n, "coins").reshape(n, m).T / math.sqrt(m)


def block_sors(m, n, seed, m1=None, basis="hadamard", outer="gaussian", replace=False):
    m1 = m1 or min(2 * m, padded(basis, n))
    size = padded(basis, min(m1**2, n))
    block = math.sqrt(size / m1) * basis_entries(
        basis, size, rows(seed, m1, size, replace), range(size)
    )
    inner = np.kron(np.eye(math.ceil(n / size)), block)[:, :n] * signs(seed, n)
    return {"gaussian": gaussian, "rademacher": rademacher}[outer](m, len(inner), seed) @ inner


def orthoprojector(m, n, seed):
    basis = []
    for row in gaussian(m, n, seed):
        for earlier in basis * 2:
            row = row - (row @ earlier) * earlier
        basis.append(row / np.linalg.norm(row))
    return math.sqrt(n / m) * np.array(basis)


def rotated(X, seed):
    """Rows of X, times the transpose of `rotation`'s matrix."""
    X, n = X.astype(np.result_type(X, float)), X.shape[1]
    if n < 64:
        return X @ orthoprojector(n, n, seed).T
    size = 2 ** int(math.log2(n))
    rest, sides = n - size, (2 ** (int(math.log2(n)) // 2), -1)
    flips = iter(signs(seed, 8 * size).reshape(8, size))
    for index in range(3 if 0 < rest <= 3 * size / 8 else 4):
        if index:
            c, s, head, tail = math.sqrt(rest / n), math.sqrt(size / n), X[:, :rest], X[:, size:]
            head[...], tail[...] = c * head + s * tail, s * head - c * tail
        for start in sorted({0, rest}, reverse=index % 2 == 1):
            window = (X[:, start : start + size] * next(flips)).reshape(len(X), *sides)
            left, right = map(scipy.linalg.hadamard, window.shape[1:])
            X[:, start : start + size] = (left @ window @ right).reshape(len(X), -1) / size**0.5
    return X


def _paley(prime):
    def entry(i, j):
        if not (i and j):
            return 0 if i == j else -1 if j == 0 and prime % 4 == 3 else 1
        return {0: 0, 1: 1, prime - 1: -1}[pow(i - j, (prime - 1) // 2, prime)]

    C = np.array([[entry(i, j) for j in range(prime + 1)] for i in range(prime + 1)])
    if prime % 4 == 3:
        return C + np.eye(prime + 1)
    blocks = {0: [[1, -1], [-1, -1]], 1: [[1, 1], [1, -1]], -1: [[-1, -1], [-1, 1]]}
    return np.block([[np.array(blocks[value]) for value in row] for row in C])


def spread(X, seed):
    """Rows of X, times the transpose of `random_hadamard`'s matrix."""
    n = odd = X.shape[1]
    while odd % 2 == 0:
        odd //= 2
    if n % 4 == 0 and odd in (3, 5, 7, 9):
        F = _paley({3: 11, 5: 19, 7: 13, 9: 17}[odd])
    else:
        fourier = np.fft.fft(np.eye(odd))
        F = fourier.real - fourier.imag
    bits = int(math.log2(n // len(F)))
    left, right = (
        scipy.linalg.hadamard(2 ** (bits // 2)),
        scipy.linalg.hadamard(2 ** (bits - bits // 2)),
    )
    flipped = X.astype(np.result_type(X, float)) * signs(seed, n)
    blocks = left @ flipped.reshape(len(X), len(F), len(left), len(right)) @ right
    return (F @ blocks.reshape(len(X), len(F), -1)).reshape(X.shape) / math.sqrt(n)


def sparse_sign(m, n, seed, nnz=None):
    nnz = nnz or min(m, max(8, math.ceil(math.sqrt(m))))
    matrix = np.zeros((m, n))
    for index, w in enumerate(words(seed, "sparse", n * nnz)):
        column, band = divmod(index, nnz)
        low, high = band * m // nnz, (band + 1) * m // nnz
        matrix[low + w // 2 % (high - low), column] = (1 - 2 * (w % 2)) / math.sqrt(nnz)
    return matrix


def sketch_sizes(m, n):
    """r and W."""
    size = next(2**e for e in range(9, 31) if 2**e >= m)
    while n > 6 * size and 40 * (size % m) * (m - size % m) > size**2:
        size *= 2
    r = 128 if m > 4096 or (m > 1024 and n < size) else 64 if m > 1024 else 32
    return r, size // r


def _sketch_fold(m, r, size, seed, substream):
    """The output of each sum."""
    if size == m:
        return np.arange(m)
    bands, rows, lanes = r, list(range(r)), size // r
    if m < 256:
        bands = max(b for b in (1, 2, 4, 8, 16) if 2 * b <= m or b == 1)
        rows.sort(key=words(seed, "bands", r, substream).__getitem__)
    keys, outputs = words(seed, "fold", size, substream), np.empty(size, int)
    for band in range(bands):
        low, high = band * m // bands, (band + 1) * m // bands
        own_rows = rows[band * r // bands : (band + 1) * r // bands]
        sums = [row * lanes + lane for row in own_rows for lane in range(lanes)]
        for turn, place in enumerate(sorted(sums, key=keys.__getitem__)):
            outputs[place] = low + turn % (high - low)
    return outputs


def sketch_columns(m, n, seed, columns, substream=0, sizes=None):
    r, lanes = sizes or sketch_sizes(m, n)
    size, shift_bits = r * lanes, 8 if lanes <= 256 else 32
    order = sorted(range(r), key=words(seed, "order", r, substream).__getitem__)
    offsets = [w % lanes for w in words(seed, "offsets", r, substream)]
    outputs, hadamard = _sketch_fold(m, r, size, seed, substream), scipy.linalg.hadamard(r)

    def bits_from(index):
        return word(seed, "tiles", index // 64, substream) >> index % 64

    def sign(first_bit, row, lane):
        return 1 - 2 * (bits_from(first_bit + 32 * (row // 32 * lanes + lane) + row % 32) & 1)

    matrix = np.zeros((m, len(columns)))
    for column, j in zip(matrix.T, columns, strict=True):
        record = j // size * (2 * size + r * shift_bits)
        a = order.index(j % size // lanes)
        lane = j % lanes ^ offsets[a]
        for b in range(r):
            shift = bits_from(record + 2 * size + b * shift_bits) % lanes
            entry = sign(record, a, lane) * hadamard[b, a] * sign(record + size, b, lane)
            column[outputs[b * lanes + (lane ^ shift)]] += entry
    return matrix / math.sqrt(r)


def sketch(m, n, seed):
    is_checked = n < math.prod(sketch_sizes(m, n)) <= 1024 and m <= 0.8 * n
    for substream in itertools.count():
        matrix = sketch_columns(m, n, seed, range(n), substream)
        if not is_checked or np.linalg.matrix_rank(matrix) == m:
            return matrix


def _outer_side(p, n, blocks, seed, substream):
    r = max(min(blocks, 128), 128 if p > 4096 else 64 if p > 1024 else 32)
    if not n <= p < 16 * r:
        return sketch_columns(p, n, seed, range(n), substream, (r, max(16, p // r)))
    order = sorted(range(p), key=words(seed, "rows", p, substream).__getitem__)
    return scipy.linalg.hadamard(p)[order, :n] * signs(seed, n, "signs", substream) / math.sqrt(p)


def outer_sketch(m, sides, seed, width=None):
    size = next(2**e for e in itertools.count() if 2**e >= m)
    allowed = [2**e for e in range(30) if size <= 4**e <= size**2]
    if width is None:
        p = max(p for p in allowed if p**2 <= 128 * size)
    else:
        p = next((p for p in allowed if p >= width), size)
    short, blocks = int(sides[0] > sides[1]), p**2 // size
    if sides[short] > size // p:
        factors = [_outer_side(p, n, blocks, seed, side) for side, n in enumerate(sides)]
    else:
        p, blocks = next(2**e for e in itertools.count() if 2**e * sides[short] >= m), 1
        long = _outer_side(p, sides[1 - short], 1, seed, 1 - short)
        factors = [long, np.eye(sides[1])] if short else [np.eye(sides[0]), long]
    L, R = (factor.reshape(blocks, -1, factor.shape[1]) for factor in factors)
    kept = np.einsum("bia,bjc->bjiac" if short else "bia,bjc->bijac", L, R) * math.sqrt(blocks)
    kept = kept.reshape(-1, math.prod(sides))
    if len(kept) == m:
        return kept
    folded = np.zeros((m, kept.shape[1]))
    np.add.at(folded, np.arange(len(kept)) % m, kept * signs(seed, len(kept), "buckets")[:, None])
    return folded


def partial_circulant(m, n, seed):
    return scipy.linalg.circulant(signs(seed, n, "probe")).T[:m] * signs(seed, n) / math.sqrt(m)


def _convolved(matrix, seed):
    fourier = unitary("dft", matrix.shape[1])
    return (matrix @ fourier * signs(seed, len(fourier))) @ fourier.conj().T


def random_convolution(m, n, seed):
    return _convolved(math.sqrt(n / m) * np.eye(n)[rows(seed, m, n)], seed)


def block_diagonal(m, n, seed, blocks):
    heights, widths = (np.diff(np.arange(blocks + 1) * size // blocks).tolist() for size in (m, n))
    parts = [gaussian(heights[j], widths[j], seed, j) for j in range(blocks)]
    return _convolved(scipy.linalg.block_diag(*parts), seed)


def devore(m, n, seed):
    p = math.isqrt(m)
    matrix = np.zeros((m, n))
    for j, x in itertools.product(range(n), range(p)):
        value = sum(j // p**power % p * x**power for power in range(p)) % p
        matrix[p * x + value, j] = 1
    return matrix * signs(seed, n) / math.sqrt(p)


def modular_binary(primes, n, seed):
    matrix = np.array([np.arange(n) % p == residue for p in primes for residue in range(p)])
    return matrix * signs(seed, n) / math.sqrt(len(primes))


def orthonormal_system(m, n, seed, system):
    t, j = uniforms(seed, "points", m)[:, None], np.arange(n)
    if system == "trigonometric":
        angles = 2 * np.pi * ((j + 1) // 2 * t % 1)
        values = np.where(j == 0, 1, math.sqrt(2) * np.where(j % 2, np.cos(angles), np.sin(angles)))
    elif system == "chebyshev":
        values = np.where(j == 0, 1, math.sqrt(2) * np.cos(np.pi * (j * t % 2)))
    else:
        # P_j(cos a) is the sum over k of c_k c_(j-k) cos((j - 2k) a), with c_k = C(2k, k) / 4**k.
        c = np.array([math.comb(2 * k, k) / 4**k for k in range(n)])
        cosines = np.cos(np.pi * (j * t % 2))
        columns = [cosines[:, abs(d - 2 * j[: d + 1])] @ (c[: d + 1] * c[d::-1]) for d in range(n)]
        values = np.sqrt(np.pi / 2 * np.sin(np.pi * t) * (2 * j + 1)) * np.column_stack(columns)
    return values * signs(seed, n) / math.sqrt(m)


def hashed(matrix, m, seed):
    buckets = np.arange(len(matrix)) * m // len(matrix) == np.arange(m)[:, None]
    return (buckets * signs(seed, len(matrix), "buckets")) @ matrix
