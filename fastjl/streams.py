"""Counter-based random streams: the formulas of docs/reproducibility.md.

Every seed's matrix follows from this file, so no result of it may ever change.
"""

import numbers
import secrets
import sys
from collections import deque
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastjl import checks, extension


class TorchGenerator(Protocol):
    def initial_seed(self) -> int: ...


Seed: TypeAlias = (
    int | np.integer[Any] | np.random.Generator | np.random.RandomState | TorchGenerator | None
)
Indices: TypeAlias = "range | NDArray[np.int64]"

_DRAWN_SEED_BITS = 53  # survives JSON tools that hold numbers as doubles
_LOW_HALF = np.uint64(2**32 - 1)
_HALF = np.uint64(32)

# The latest for `seed=None`, which no other process can have drawn too.
drawn_seeds: deque[int] = deque(maxlen=4096)


def resolve_seed(seed: Seed) -> int:
    if seed is None:
        drawn_seeds.append(drawn := secrets.randbits(_DRAWN_SEED_BITS))
        return drawn
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(seed.bytes(8), "little") >> (64 - _DRAWN_SEED_BITS)
    if (torch := sys.modules.get("torch")) and isinstance(seed, torch.Generator):
        return int(torch.randint(2**_DRAWN_SEED_BITS, (), generator=seed, device=seed.device))
    if not isinstance(seed, numbers.Integral):
        raise TypeError(
            "seed must be an integer, None, a Generator or a RandomState, "
            f"got {checks.described(seed)}"
        )
    return checks.integer("seed", seed, 0, 2**128 - 1)


def as_array(indices: Indices) -> NDArray[np.int64]:
    if isinstance(indices, range):
        return np.arange(indices.start, indices.stop, dtype=np.int64)
    return indices


def expand(columns: Indices, per_column: int) -> Indices:
    """The positions in a stream of these columns' entries, at `per_column` entries each."""
    if isinstance(columns, range):
        return range(columns.start * per_column, columns.stop * per_column)
    return (columns[:, None] * per_column + np.arange(per_column)).ravel()


@dataclass(frozen=True)
class Stream:
    """An endless sequence of 64-bit words from Philox4x64-10."""

    seed: int
    label: str
    substream: int = 0

    @property
    def identity(self) -> tuple[int, int, int, int]:
        """The two key words, the label as a word, and the part."""
        label = int.from_bytes(self.label.encode("ascii"), "little")
        return self.seed % 2**64, self.seed >> 64, label, self.substream

    def words(self, indices: Indices) -> NDArray[np.uint64]:
        if not isinstance(indices, range):
            blocks, slots = _without_repeats(indices >> 2)
            return self._blocks(blocks.astype(np.uint64))[slots, indices & 3]
        _, _, label, substream = self.identity
        block, skipped = divmod(indices.start, 4)
        generator = np.random.Philox(key=self.seed, counter=block | substream << 128 | label << 192)
        return generator.random_raw(skipped + len(indices))[skipped:]

    def packed_bits(self, start: int, stop: int) -> NDArray[np.uint8]:
        """The bits of whole words, from the word that holds bit `start`."""
        words = self.words(range(start // 64, -(-stop // 64)))
        return words.astype("<u8", copy=False).view(np.uint8)

    def signs(self, indices: Indices) -> NDArray[np.int8]:
        if isinstance(indices, range):
            bits = np.unpackbits(self.packed_bits(indices.start, indices.stop), bitorder="little")
            bits = bits[indices.start % 64 :][: len(indices)]
        else:
            shifted = self.words(indices >> 6) >> (indices & 63).astype(np.uint64)
            bits = shifted.astype(np.uint8) & np.uint8(1)
        signs = bits.view(np.int8)
        signs *= -2
        signs += 1
        return signs

    def normals(self, indices: Indices) -> NDArray[np.float64]:
        """Box-Muller: each word gives two."""
        if isinstance(indices, range):
            radius, angle = _polar(self.words(range(indices.start // 2, -(-indices.stop // 2))))
            pairs = np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=1)
            return pairs.ravel()[indices.start % 2 :][: len(indices)]
        radius, angle = _polar(self.words(indices >> 1))
        return radius * np.where(indices & 1, np.sin(angle), np.cos(angle))

    def uniforms(self, indices: Indices) -> NDArray[np.float64]:
        return _open_unit_interval(self.words(indices))

    def sample(self, count: int, size: int, *, replace: bool = False) -> NDArray[np.int64]:
        """`count` members of range(size), in random order and O(count) memory."""
        if replace:
            return (self.words(range(count)) % np.uint64(size)).astype(np.int64)
        if 4 * count > size:
            return np.argsort(self.words(range(size)), kind="stable")[:count].astype(np.int64)
        draws = count + count // 4 + 16
        while True:
            drawn = self.sample(draws, size, replace=True)
            _, first_seen = np.unique(drawn, return_index=True)
            if len(first_seen) >= count:
                return drawn[np.sort(first_seen)[:count]]
            draws *= 2

    def _blocks(self, blocks: NDArray[np.uint64]) -> NDArray[np.uint64]:
        """Philox at scattered counters, which NumPy's generator cannot vectorise."""
        result = np.empty((len(blocks), 4), np.uint64)
        if extension.module:
            extension.module.philox_blocks(*self.identity, blocks, result.ravel())
            return result
        for first in range(0, len(blocks), 4096):  # keeps the temporaries in cache
            key0, key1, label, substream = self.identity
            c0 = blocks[first : first + 4096] + np.uint64(1)
            c1, c2, c3 = (np.full_like(c0, np.uint64(word)) for word in (0, substream, label))
            for _ in range(10):
                high0, low0 = _wide_product(0xD2E7470EE14C6C93, c0)
                high1, low1 = _wide_product(0xCA5A826395121157, c2)
                c0, c2 = high1 ^ c1 ^ np.uint64(key0), high0 ^ c3 ^ np.uint64(key1)
                c1, c3 = low1, low0
                key0 = (key0 + 0x9E3779B97F4A7C15) % 2**64
                key1 = (key1 + 0xBB67AE8584CAA73B) % 2**64
            result[first : first + 4096] = np.stack([c0, c1, c2, c3], axis=1)
        return result


def _without_repeats(values: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Each run of equal neighbours once, and where each value went."""
    is_new = np.diff(values, prepend=-1) != 0
    return values[is_new], np.cumsum(is_new) - 1


def _wide_product(a: int, b: NDArray[np.uint64]) -> tuple[NDArray[np.uint64], NDArray[np.uint64]]:
    a_low, a_high = np.uint64(a % 2**32), np.uint64(a >> 32)
    b_low, b_high = b & _LOW_HALF, b >> _HALF
    middle = a_high * b_low + (a_low * b_low >> _HALF)
    carry = a_low * b_high + (middle & _LOW_HALF)
    return a_high * b_high + (middle >> _HALF) + (carry >> _HALF), np.uint64(a) * b


def _open_unit_interval(words: NDArray[np.uint64]) -> NDArray[np.float64]:
    return ((words >> _HALF).astype(np.float64) + 0.5) * 2.0**-32


def _polar(words: NDArray[np.uint64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    radius = np.sqrt(-2 * np.log(_open_unit_interval(words)))
    return radius, (words & _LOW_HALF).astype(np.float64) * (2 * np.pi * 2.0**-32)
