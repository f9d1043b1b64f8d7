"""Descriptions of the matrices that back ends multiply by. Their contents are built on use."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.common.dtypes import DType, SparseArray
from fastjl.streams import Indices, Stream, as_array, expand

T = TypeVar("T")

STORED_ENTRIES = 2**26  # larger random matrices are generated anew, tile by tile, in each call
TILE_ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class Table:
    _forms: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    works_in_place = False  # its kernels' `out` may be their input, in both directions
    can_round = False  # some of its kernels write 16 bits
    has_parts_kernel = False  # some of its kernels read several arrays

    @property
    def sides(self) -> tuple[int, int]:
        """The shape of its matrix."""
        raise NotImplementedError

    def derived(self, key: Hashable, build: Callable[..., T], *arguments: Any) -> T:
        """build(self, *arguments), cached under `key` for as long as the table lives.

        Two threads may both build it, and get equal results. There is no lock, because one that is
        held during a fork would hang the child.
        """
        form: T | None = self._forms.get(key)
        if form is None:
            form = self._forms.setdefault(key, build(self, *arguments))
        return form


@dataclass(frozen=True, eq=False)
class Constant(Table):
    """An array that a map needs beside its input."""

    values: Callable[[], NDArray[Any]]

    def uploaded(self, upload: Callable[[NDArray[Any]], T], dtype: DType) -> T:
        return self.derived((upload, dtype), lambda _: upload(self.values().astype(dtype)))


@dataclass(frozen=True, eq=False)
class Square(Table):
    n: int

    @property
    def sides(self) -> tuple[int, int]:
        return self.n, self.n


class Cosine(Square):
    """The whole orthonormal DCT."""


@dataclass(frozen=True, eq=False)
class Hadamard(Square):
    """scale * H."""

    scale: float
    works_in_place = can_round = True


@dataclass(frozen=True, eq=False)
class ShuffledHadamard(Table):
    """scale * H * S^T for a shuffle S. Its kernels have no adjoint."""

    scale: float
    shuffle: "Shuffle"


class Divisible(Table):
    """One with the fields `m` and `columns`, of which any range makes another such table."""

    m: int
    columns: range
    first_output = 0  # of the whole matrix, that these columns reach
    columns_at_once = 1  # a range of columns costs its own length, but at least this many

    @property
    def sides(self) -> tuple[int, int]:
        return self.m, len(self.columns)


@dataclass(frozen=True, eq=False)
class Sampling(Divisible):
    """gain * blockdiag(U[rows], U[rows], ...) * diag(signs), restricted to `columns`.

    Only blocks that meet `columns` have outputs. A DFT output counts as two real numbers.
    """

    basis: str
    size: int
    columns: range
    m: int
    rows: Callable[[], NDArray[np.int64]]
    signs: Stream | None
    gain: float

    @property
    def blocks(self) -> range:
        return range(self.columns.start // self.size, -(-self.columns.stop // self.size))

    @property
    def sides(self) -> tuple[int, int]:
        return len(self.blocks) * self.m, len(self.columns)

    @property
    def first_output(self) -> int:  # type: ignore[override]
        return self.blocks.start * self.m

    @property
    def has_parts_kernel(self) -> bool:  # type: ignore[override]
        return self.basis == "hadamard"

    @property
    def columns_at_once(self) -> int:  # type: ignore[override]
        """A range of columns of a DCT or DFT costs every block that it meets."""
        return 1 if self.basis == "hadamard" else self.size

    @property
    def outputs(self) -> int:
        """Real numbers per block."""
        return 2 * self.m if self.basis == "dft" else self.m

    @property
    def scale(self) -> float:
        """`gain` times the factor that makes the unnormalised transform orthonormal."""
        return float(self.gain * np.sqrt((2 if self.basis == "dct" else 1) / self.size))

    def packed_signs(self) -> NDArray[np.uint8]:
        """One sign bit per column, starting from the multiple of 64 at or below the first."""
        if self.signs is None:
            return np.zeros(len(self.columns) // 8 + 16, np.uint8)
        return self.signs.packed_bits(self.columns.start, self.columns.stop)


@dataclass(frozen=True, eq=False)
class Columns(Divisible):
    """The `columns` of a real matrix whose columns can each be produced alone."""

    m: int
    columns: range

    @property
    def per_column(self) -> int:
        return self.m

    @property
    def tile_columns(self) -> int:
        return max(1, TILE_ENTRIES // self.per_column)

    @property
    def stored(self) -> bool:
        count = len(self.columns)
        return count * self.per_column <= STORED_ENTRIES or count <= self.tile_columns


@dataclass(frozen=True, eq=False)
class Dense(Columns):
    def entries(self, columns: Indices) -> NDArray[Any]:
        """Those columns of the matrix, as the rows of an array."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class RandomDense(Dense):
    """Independent normals or signs, divided by sqrt(m). The stream fills it column by column."""

    stream: Stream
    gaussian: bool
    siblings: int = 1  # how many such tables one operator holds

    @property
    def stored(self) -> bool:
        return self.siblings * len(self.columns) * self.m <= STORED_ENTRIES

    @property
    def scale(self) -> float:
        return float(1 / np.sqrt(self.m))

    def entries(self, columns: Indices) -> NDArray[Any]:
        draw = self.stream.normals if self.gaussian else self.stream.signs
        return draw(expand(columns, self.m)).reshape(-1, self.m) * self.scale


@dataclass(frozen=True, eq=False)
class GivenDense(Dense):
    transposed: Callable[[], NDArray[Any]]

    @property
    def stored(self) -> bool:
        return True

    def entries(self, columns: Indices) -> NDArray[Any]:
        chosen = slice(columns.start, columns.stop) if isinstance(columns, range) else columns
        return self.transposed()[chosen]


@dataclass(frozen=True, eq=False)
class Sparse(Columns):
    """A matrix with `width` entries per column. build(columns) gives their rows and values."""

    width: int
    build: Callable[[Indices], tuple[NDArray[Any], NDArray[Any]]]

    @property
    def per_column(self) -> int:
        return self.width

    @property
    def tile_columns(self) -> int:
        # Each tile's result is added to all m outputs, which must stay cheap beside the tile
        # itself.
        return max(1, max(TILE_ENTRIES, 4 * self.m) // self.width)

    def entries(self, columns: Indices) -> SparseArray:
        """Those columns, one per row of a CSR array."""
        from scipy.sparse import csr_array

        rows, values = self.build(columns)
        starts = as_array(range(len(columns) + 1)) * self.width
        return csr_array((values.ravel(), rows.ravel(), starts), shape=(len(columns), self.m))


@dataclass(frozen=True, eq=False)
class SparseSigns(Sparse):
    """The matrix of `sparse_sign`. A back end may draw from `stream` instead of calling `build`."""

    stream: Stream


@dataclass(frozen=True, eq=False)
class Shuffle(Sparse):
    """The transpose of a map that pads m numbers, permutes them in windows and flips signs.

    So column i has one entry, in the row that output i is read from. It is 1 or -1, or 0 for
    padding.
    """

    window: int


@dataclass(frozen=True, eq=False)
class GivenSparse(Table):
    """A caller's real SciPy sparse matrix."""

    matrix: SparseArray

    @property
    def sides(self) -> tuple[int, int]:
        return int(self.matrix.shape[0]), int(self.matrix.shape[1])
