"""Tables that are laid out in the order of a kernel's threads."""

import heapq
import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.common import tables
from fastjl.backends.common.dtypes import FLOAT32, Array
from fastjl.backends.cuda.common.device import CudaDevice
from fastjl.backends.cuda.common.kernels import blocks_for

Integers = NDArray[np.int64]
Fields = list[NDArray[Any]]  # the fields of a struct on the device

_BANK_BYTES = 128  # of all shared-memory banks together
_NO_COLUMN = -(2**62)


def spread_over_banks(places: Integers, itemsize: int) -> Integers:
    """An order of the places in which neighbouring threads use different shared-memory banks."""
    banks = places % (_BANK_BYTES // itemsize)
    by_bank = np.argsort(banks, kind="stable")
    ranks = np.arange(len(banks)) - np.searchsorted(banks[by_bank], banks[by_bank])
    return by_bank[np.argsort(ranks, kind="stable")]


def assigned_by_place(places: Integers, threads: int, itemsize: int) -> Integers:
    """Assigns outputs evenly to threads, keeping those with the same place together.

    One thread can then add them up without atomics. Column t of the result lists thread t's
    outputs, padded with -1.
    """
    by_place = np.argsort(places, kind="stable")
    _, starts, sizes = np.unique(places[by_place], return_index=True, return_counts=True)
    order = spread_over_banks(places[by_place[starts]], itemsize)
    order = order[np.argsort(-sizes[order], kind="stable")]
    assigned: list[list[int]] = [[] for _ in range(threads)]
    loads = [(0, thread) for thread in range(threads)]  # a heap
    outputs = by_place.tolist()
    for start, size in zip(starts[order].tolist(), sizes[order].tolist(), strict=True):
        load, thread = loads[0]
        assigned[thread] += outputs[start : start + size]
        heapq.heapreplace(loads, (load + size, thread))
    return np.array(list(itertools.zip_longest(*assigned, fillvalue=-1)))


def padded(values: NDArray[Any], length: int, dtype: Any) -> NDArray[Any]:
    result = np.zeros((length, *values.shape[1:]), dtype)
    result[: len(values)] = values
    return result


def bit_words(bits: NDArray[Any]) -> NDArray[np.uint32]:
    """From (..., count, threads) bits to (..., words, threads), with bit i % 32 of word i // 32."""
    shifted = bits.astype(np.uint32) << (np.arange(bits.shape[-2], dtype=np.uint32) % 32)[:, None]
    return np.bitwise_or.reduceat(shifted, np.arange(0, bits.shape[-2], 32), axis=-2)


def as_struct(backend: CudaDevice, *fields: NDArray[Any]) -> Array:
    """Uploads the arrays end to end. To need no padding, the most aligned must come first."""
    return backend.upload(np.frombuffer(b"".join(field.tobytes() for field in fields), np.uint8))


def arranged_signs(
    backend: CudaDevice,
    table: tables.Sampling,
    offsets: Integers,
    advances: Integers | int,
    *,
    first_column: int,
    segments: int,
    segment_length: int,
    steps: int = 1,
) -> Array:
    """Builds the sign table that `Signs` in common/vector_loads.cuh reads.

    Value j of thread t is the column offsets[j, t] + step * advances[j, t] of its segment.
    """
    values, threads = offsets.shape
    j = np.arange(values)
    places = np.full((32, -(-values // 32), threads, 2), (_NO_COLUMN, 0))
    pairs = np.stack(np.broadcast_arrays(offsets, advances), axis=-1)
    places[j % 32 // 2 + j % 2 * 16, j // 32] = pairs
    bits, words_per_tile = backend.upload(table.packed_signs()), places.size // 64
    first_bit, uploaded = table.columns.start % 64 + first_column, backend.upload(places)

    def arrange() -> Array:
        words = backend.xp.empty(segments * steps * words_per_tile, np.uint32)
        source, sizes = (bits, 8 * bits.size, first_bit), (words_per_tile, steps, segment_length)
        arguments = *source, uploaded, *sizes, words, words.size
        backend.launch("arrange_signs", FLOAT32, blocks_for(words.size), *arguments)
        return words

    return backend.new_table(arrange)
