"""Sparse matrices that are stored as several vectors, as by SciPy, AnnData, 10x and MATLAB."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fastjl.backends.common.dtypes import SparseArray
from fastjl.files import scratch_file
from fastjl.stored import blocks
from fastjl.stored.blocks import StoredArray, StoredRows
from fastjl.stored.netcdf import text_of

Integers: TypeAlias = NDArray[np.int64]

_BYTES_PER_ENTRY = 64  # while entries are being sorted
BARCODES = "barcodes"  # 10x Genomics names its columns, the cells, in this member
# MATLAB stores only the pointers of a matrix of zeros.
_LAYOUTS = ("data", "indices", "indptr"), ("data", "ir", "jc"), ("data", "row", "col"), ("jc",)
_NO_ENTRIES = StoredArray((0,), np.dtype(float), lambda _: np.empty(0))


def members_of_matrix(names: Collection[str]) -> tuple[str, ...]:
    """Those of the names that make up a sparse matrix, if any do."""
    for layout in _LAYOUTS:
        if all(name in names for name in layout) and ("row" not in layout or "shape" in names):
            return (*layout, *(name for name in ("shape", "format", BARCODES) if name in names))
    return ()


def from_members(members: Mapping[str, StoredArray], attributes: Mapping[str, Any]) -> StoredRows:
    """`members` are those of `members_of_matrix`, and `attributes` those of their group."""
    if "data" not in members:
        members = {**members, "data": _NO_ENTRIES, "ir": _NO_ENTRIES}
    values, first, second = (members[name] for name in members_of_matrix(members)[:3])
    shape = shape_of(members, attributes)
    if any(len(each.shape) != 1 for each in (values, first, second)):
        raise ValueError("its sparse matrix is damaged, or in blocks; expected CSR, CSC or COO")
    if first.shape != values.shape or ("row" in members and second.shape != values.shape):
        raise ValueError("its sparse matrix is damaged: it has more or fewer indices than values")
    if "row" in members:
        return _Entries(shape, values, first, second).as_rows()
    is_csr = _is_csr(members, attributes, shape, second.shape[0] - 1)
    starts = second.whole().astype(np.int64)
    fits = len(starts) == shape[not is_csr] + 1 and starts[0] == 0 and starts[-1] <= values.shape[0]
    if not fits or (np.diff(starts) < 0).any():
        raise ValueError(f"its {'row' if is_csr else 'column'} pointers are damaged")
    return _Entries(shape, values, *((starts, first) if is_csr else (first, starts))).as_rows()


def shape_of(members: Mapping[str, StoredArray], attributes: Mapping[str, Any]) -> tuple[int, int]:
    if "MATLAB_sparse" in attributes and "jc" in members:
        return int(attributes["MATLAB_sparse"]), members["jc"].shape[0] - 1
    stated = attributes.get("shape", attributes.get("h5sparse_shape"))
    shape = np.ravel(members["shape"].whole() if "shape" in members else stated)
    shape = shape[::-1] if _is_10x(members, shape) else shape
    if len(shape) != 2 or shape.dtype.kind not in "iuf" or shape.min() < 0:
        raise ValueError(f"its sparse matrix needs a shape of two numbers, got {shape.tolist()}")
    return int(shape[0]), int(shape[1])


def _is_10x(members: Mapping[str, StoredArray], shape: Any) -> bool:
    """Its genes by cells in CSC are cells by genes in CSR."""
    if BARCODES not in members or "indptr" not in members or "format" in members:
        return False
    return members[BARCODES].shape == (members["indptr"].shape[0] - 1,) == tuple(shape[1:])


def _is_csr(
    members: Mapping[str, StoredArray],
    attributes: Mapping[str, Any],
    shape: tuple[int, int],
    pointers: int,
) -> bool:
    if "shape" in members and _is_10x(members, np.ravel(members["shape"].whole())):
        return True
    stated = attributes.get("encoding-type", attributes.get("h5sparse_format"))
    stated = members["format"].whole().item() if "format" in members else stated
    if (layout := "csc" if "jc" in members else text_of(stated)[:3]) in ("csr", "csc"):
        return layout == "csr"
    if shape[0] == shape[1]:
        raise ValueError(
            "its sparse matrix is square and does not say whether it is CSR or CSC; store "
            'format="csr" or "csc" beside it, as scipy.sparse.save_npz does'
        )
    return pointers != shape[1]


@dataclass(frozen=True)
class _Entries:
    """Rows and columns are each an index for every value, or else pointers to where each starts."""

    shape: tuple[int, int]
    values: StoredArray
    rows: "StoredArray | Integers"
    columns: "StoredArray | Integers"

    def as_rows(self) -> StoredRows:
        flipped = _Entries(self.shape[::-1], self.values, self.columns, self.rows)
        batches = self._sorted_batches if isinstance(self.rows, StoredArray) else self._csr_batches
        return StoredRows(self.shape, self.values.dtype.newbyteorder("="), batches, flipped.as_rows)

    def _read_values(self, entries: slice) -> NDArray[Any]:
        values = self.values.read((entries,))
        return values.astype(values.dtype.newbyteorder("="), copy=False)

    def _read_indices(self, axis: int, entries: slice) -> Integers:
        given, length = (self.rows, self.columns)[axis], self.shape[axis]
        if not isinstance(given, StoredArray):
            counts: Any = np.diff(np.clip(given, entries.start, entries.stop))
            return np.repeat(np.arange(length), counts)
        found = given.read((entries,))
        if len(found) and not (
            found.dtype.kind in "iu" and 0 <= found.min() <= found.max() < length
        ):
            name = ("row", "column")[axis]
            raise ValueError(f"its {name} indices are damaged: they must be < {length}, from 0")
        return found.astype(np.int64, copy=False)

    def _csr_batches(self, most_rows: int) -> Iterator[SparseArray]:
        assert isinstance(self.rows, np.ndarray)
        for first, last in pairwise(_batch_edges(self.rows, most_rows)):
            starts = self.rows[first : last + 1]
            entries = slice(int(starts[0]), int(starts[-1]))
            contents = (
                self._read_values(entries),
                self._read_indices(1, entries),
                starts - starts[0],
            )
            yield scipy.sparse.csr_array(contents, shape=(last - first, self.shape[1]))

    def _sorted_batches(self, most_rows: int) -> Iterator[SparseArray]:
        """One pass counts each row's entries. If need be, another deals them to their batches."""
        count = self.columns[-1] if isinstance(self.columns, np.ndarray) else self.values.shape[0]
        stretches = blocks.slices(int(count), _most_entries())
        starts, is_in_order, latest = np.zeros(self.shape[0] + 1, np.int64), True, 0
        for entries in stretches:
            rows = self._read_indices(0, entries)
            starts[1:] += np.bincount(rows, minlength=self.shape[0])
            is_in_order = is_in_order and latest <= rows[0] and bool((rows[:-1] <= rows[1:]).all())
            latest = rows[-1]
        edges = _batch_edges(np.cumsum(starts, out=starts), most_rows)
        if is_in_order and isinstance(self.columns, StoredArray):
            yield from replace(self, rows=starts)._csr_batches(most_rows)
            return
        record = np.dtype([("row", "i8"), ("column", "i8"), ("value", self.as_rows().dtype)])
        with scratch_file(in_memory=len(stretches) <= 1) as file:
            self._deal(stretches, edges, starts[edges[:-1]], record, file.write_at)
            for first, last in pairwise(edges):
                size = int(starts[last] - starts[first]) * record.itemsize
                found = np.frombuffer(file.read_at(starts[first] * record.itemsize, size), record)
                # Repeated entries are added up here, and integers could wrap.
                values = found["value"].astype(
                    float if record["value"].kind in "biu" else record["value"]
                )
                places = found["row"] - first, found["column"]
                yield scipy.sparse.csr_array((values, places), shape=(last - first, self.shape[1]))

    def _deal(
        self,
        stretches: list[slice],
        edges: list[int],
        next_free: Integers,
        record: Any,
        write_at: Callable[[int, NDArray[Any]], None],
    ) -> None:
        for entries in stretches:
            rows = self._read_indices(0, entries)
            # NumPy sorts narrow integers in linear time.
            batches = np.searchsorted(edges, rows, "right").astype(np.min_scalar_type(len(edges)))
            order, records = np.argsort(batches, kind="stable"), np.empty(len(rows), record)
            records["row"], records["column"] = rows[order], self._read_indices(1, entries)[order]
            records["value"] = self._read_values(entries)[order]
            cuts = np.cumsum(np.bincount(batches, minlength=len(edges)))
            for batch in np.flatnonzero(np.diff(cuts)):
                write_at(next_free[batch] * record.itemsize, records[cuts[batch] : cuts[batch + 1]])
            next_free += np.diff(cuts)


def _most_entries() -> int:
    return max(1, blocks.BLOCK_BYTES // _BYTES_PER_ENTRY)


def _batch_edges(starts: Integers, most_rows: int) -> list[int]:
    """Rows that cut the matrix into batches that fit, or else into single rows."""
    edges = [0]
    while (first := edges[-1]) < len(starts) - 1:
        fitting = int(np.searchsorted(starts, starts[first] + _most_entries(), side="right")) - 1
        edges.append(max(first + 1, min(fitting, first + most_rows)))
    return edges
