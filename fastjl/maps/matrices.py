"""Maps with random entries: dense or diagonal."""

from fastjl import checks
from fastjl.backends.common import tables
from fastjl.maps.algebra import Diagonal
from fastjl.maps.leaf import Leaf
from fastjl.streams import Stream

_STREAM_LENGTH = 2**62


def independent_entries(
    distribution: str, m: int, n: int, seed: int, substream: int = 0, siblings: int = 1
) -> Leaf:
    """One of `siblings` independent matrices, which share the room for stored entries."""
    checks.integer("the number of entries", m * n, high=_STREAM_LENGTH)
    is_gaussian = distribution == "gaussian"
    stream = Stream(seed, "normals" if is_gaussian else "coins", substream)
    return Leaf(tables.RandomDense(m, range(n), stream, is_gaussian, siblings))


def random_signs(stream: Stream, size: int) -> Diagonal:
    """The diagonal matrix D."""
    return Diagonal(size, tables.Constant(lambda: stream.signs(range(size))))
