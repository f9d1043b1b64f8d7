"""`fastjl embed` on each format, beside that format's own library reading the file whole."""

import contextlib
import io
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import pyarrow.csv
import pyarrow.parquet
import scipy.io
import scipy.sparse
from numpy.typing import NDArray

from benchmarks.timing import Call, Effort, Record, ratios
from fastjl import cli


class Format(NamedTuple):
    suffix: str
    write: Callable[[str, NDArray[Any]], object]
    read: Callable[[str], object]
    share: int = 1  # text is slow, so it gets fewer rows


def _table(X: NDArray[Any]) -> Any:
    return pyarrow.table({f"c{place}": column for place, column in enumerate(X.T)})


def _lists(X: NDArray[Any]) -> Any:
    return pyarrow.table({"x": pyarrow.FixedSizeListArray.from_arrays(X.ravel(), X.shape[1])})


def _write_arrow(path: str, X: NDArray[Any]) -> None:
    options, table = pyarrow.ipc.IpcWriteOptions(compression="lz4"), _table(X)  # as Feather does
    with pyarrow.ipc.new_file(path, table.schema, options=options) as file:
        file.write_table(table, 2**16)


def _write_vectors(path: str, X: NDArray[Any]) -> None:
    np.c_[np.full(len(X), X.shape[1], "<i4"), X.astype("<f4").view("<i4")].tofile(path)


def _write_sparse(path: str, X: NDArray[Any]) -> None:
    scipy.io.mmwrite(path, scipy.sparse.csr_array(X * (X > 0.5)))


_write_parquet, _read_parquet = pyarrow.parquet.write_table, pyarrow.parquet.read_table
FORMATS = {
    "npy": Format("npy", np.save, np.load),
    "fvecs": Format("fvecs", _write_vectors, partial(np.fromfile, dtype="<f4")),
    "Parquet, columns": Format("pq", lambda at, X: _write_parquet(_table(X), at), _read_parquet),
    "Parquet, lists": Format("pq", lambda at, X: _write_parquet(_lists(X), at), _read_parquet),
    "Feather": Format("arrow", _write_arrow, lambda at: pyarrow.ipc.open_file(at).read_all()),
    "CSV": Format(
        "csv", lambda at, X: pyarrow.csv.write_csv(_table(X), at), pyarrow.csv.read_csv, 4
    ),
    "savetxt": Format("txt", np.savetxt, np.loadtxt, 8),
    "Matrix Market": Format("mtx", _write_sparse, scipy.io.mmread, 2),
    "MATLAB 5": Format("mat", lambda at, X: scipy.io.savemat(at, {"X": X}), scipy.io.loadmat),
}


def _embed(path: str) -> None:
    arguments = ["embed", path, f"{path}.out.npy", "--dim", "16", "--seed", "0"]
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(said := io.StringIO()),
    ):
        if cli.main(arguments):
            raise AssertionError(said.getvalue())


def measure(effort: Effort) -> Iterator[Record]:
    shapes = [(2000, 2000), (2000, 20_000), (20_000, 2000), (400_000, 100)]
    for rows, columns in effort.choose(shapes, shapes[:1], [(80, 20)]):
        X = np.random.default_rng(0).standard_normal((rows, columns))
        for name, (suffix, write, read, share) in FORMATS.items():
            with tempfile.TemporaryDirectory() as folder:
                write(path := str(Path(folder, f"in.{suffix}")), X[: rows // share])
                calls: dict[str, Call] = {
                    "its library": partial(read, path),
                    "fastjl embed": partial(_embed, path),
                }
                yield from ratios(f"{name}, {rows // share} x {columns}", calls, effort)
