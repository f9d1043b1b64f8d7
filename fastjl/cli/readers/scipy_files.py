"""Reads Matrix Market, and MATLAB's files before version 7.3, through SciPy."""

import glob
import gzip
import io
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from fastjl.cli.readers.choosing import Candidate, chosen
from fastjl.cli.readers.numpy_files import in_memory
from fastjl.cli.readers.source import Found, Request, refuse_key
from fastjl.cli.readers.text_layout import is_gzip, open_text
from fastjl.files import scratch_file
from fastjl.stored import blocks, hdf5, sparse
from fastjl.stored.blocks import Stored
from fastjl.stored.libraries import from_array
from fastjl.stored.mapped import mapped

MATRIX_MARKET_MAGIC = b"%%MatrixMarket"
_CACHED_BYTES, _ROOM_FOR_A_COUNT = 2**17, b" " * 20 + b"\n"
_MATLAB_TYPES = {"double": "float64", "single": "float32", "logical": "bool"}


def from_matlab(request: Request, opened: ExitStack) -> Found:
    file = opened.enter_context(open(request.path, "rb"))  # noqa: SIM115

    def read(call: Any, **options: Any) -> Any:
        try:
            return call(file, **options)
        except (scipy.io.matlab.MatReadError, TypeError) as error:
            raise ValueError(f"it is truncated or damaged ({error})") from error

    def loaded(name: str, kind: str) -> Stored:
        if kind not in (*hdf5.MATLAB_NUMBERS, "sparse"):
            cure = f"; save(..., '-struct', '{name}') stores its fields" * (kind == "struct")
            raise ValueError(f"{name} has MATLAB's class {kind}; expected numbers{cure}")
        values = read(scipy.io.loadmat, variable_names=[name])[name]
        if scipy.sparse.issparse(values):
            return in_memory(values)
        # MATLAB stores doubles that are whole numbers in a narrower type.
        dtype = np.result_type(values.dtype, _MATLAB_TYPES.get(kind, kind))
        return from_array(values).converted(dtype, lambda block, _: block.astype(dtype, copy=False))

    arrays = {
        name: Candidate(
            () if shape == (1, 1) else shape,
            partial(loaded, name, kind),
            kind not in (*hdf5.MATLAB_NUMBERS, "sparse") or name.startswith("__"),
        )
        for name, shape, kind in read(scipy.io.whosmat)
    }
    return Found(chosen(arrays, request.key)[1])


def from_matrix_market(request: Request, opened: ExitStack) -> Found:
    refuse_key(request.key)
    path = request.path
    file = opened.enter_context(gzip.open(path) if is_gzip(path) else open(path, "rb"))  # noqa: SIM115
    banner, is_10x = file.readline(), False
    while (sizes := file.readline()).startswith(b"%") or sizes.isspace():
        is_10x |= sizes.startswith(b"%metadata_json")  # Cell Ranger's comment
    if b"coordinate" not in banner.lower():
        file.seek(0)
        return Found(from_array(scipy.io.mmread(file)))
    if len(numbers := sizes.split()) != 3 or not all(map(bytes.isdigit, numbers)):
        raise ValueError("it lacks the line with its numbers of rows, columns and entries")
    rows, columns, count = map(int, numbers)
    matrix = _spooled(_pieces(file, banner, (rows, columns), count), (rows, columns), opened)
    barcodes, genes = _lines_beside(path, "barcodes"), _lines_beside(path, "(features|genes)")
    if not (is_10x or (barcodes is not None and len(barcodes) == columns)):
        return Found(matrix)
    assert matrix.transposed
    names = [line.partition("\t")[0] for line in genes] if genes and len(genes) == rows else None
    note = f"{path} is from 10x Genomics, so its {columns} columns, the cells, are the points"
    return Found(matrix.transposed(), [note], names)


def matrix_in_10x_folder(folder: str) -> str | None:
    return next(iter(sorted(glob.glob(os.path.join(glob.escape(folder), "matrix.mtx*")))), None)


def _lines_beside(path: str, pattern: str) -> list[str] | None:
    """Those of the file that 10x Genomics writes beside a matrix."""
    folder, name = os.path.split(path)
    wanted = re.escape(re.sub(r"(matrix)?\.mtx.*", "", name)) + pattern + r"\.tsv(\.gz)?"
    for each in sorted(os.listdir(folder or ".")):
        if re.fullmatch(wanted, each):
            with open_text(os.path.join(folder, each)) as file:
                return file.read().splitlines()
    return None


def _pieces(file: Any, banner: bytes, shape: tuple[int, int], count: int) -> Iterator[Any]:
    """SciPy reads only whole files, so each stretch of lines gets a header of its own."""
    found, has_ended = 0, False
    header = banner + b"%d %d " % shape
    while not has_ended:
        text, rest = file.read(blocks.BLOCK_BYTES // 8), file.readline()
        has_ended, end = not rest, b"" if (rest or text).endswith(b"\n") else b"\n"
        piece = io.BytesIO(b"".join([header, _ROOM_FOR_A_COUNT, text, rest, end]))
        lines = _filled_lines_in(memoryview(piece.getvalue())[len(header) :])
        piece.seek(len(header))
        piece.write(b"%d" % lines)
        piece.seek(0)
        yield scipy.io.mmread(piece)
        found += lines
    if found != count:
        raise ValueError(f"it has {found} entries, and its header says {count}")


def _filled_lines_in(text: memoryview) -> int:
    """After its first. Searching is slow, and needed only if some are blank or indented."""
    lines, plain, characters = 0, 0, np.frombuffer(text, np.uint8)
    for first in range(0, len(text), _CACHED_BYTES):
        some = characters[first : first + _CACHED_BYTES + 1]
        is_end = some[:-1] == ord("\n")
        lines += int(np.count_nonzero(is_end))
        plain += int(np.count_nonzero(is_end & (some[1:] > ord(" "))))
    return plain + (len(re.findall(rb"\n[ \t\r]+\S", text)) if lines > plain else 0)


def _spooled(pieces: Iterator[Any], shape: tuple[int, int], opened: ExitStack) -> blocks.StoredRows:
    files = {name: opened.enter_context(scratch_file()) for name in ("data", "row", "col")}
    count, types = 0, dict[str, Any]()
    for piece in pieces:
        for name, file in files.items():
            values = getattr(piece, name)
            values = values.astype(types.setdefault(name, values.dtype), copy=False)
            file.write_at(count * values.itemsize, values)
        count += piece.nnz
    members = {name: mapped(file.file, 0, (count,), types[name]) for name, file in files.items()}
    return sparse.from_members(members | {"shape": from_array(np.array(shape))}, {})
