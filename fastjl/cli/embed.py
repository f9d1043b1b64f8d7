"""`fastjl embed`: streams a file through an operator."""

import importlib
import math
import os
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray
from tqdm import tqdm

from fastjl.adapters.stored_arrays import embedded_blocks
from fastjl.array_kinds import is_sparse
from fastjl.backends.common.dtypes import Array, DType, is_bfloat16, result_dtype
from fastjl.backends.cuda.common import libraries
from fastjl.backends.cuda.status import device_index
from fastjl.cli import stopping
from fastjl.cli.backups import backed_up, worth_keeping
from fastjl.cli.readers import open_source
from fastjl.cli.readers.points import Source
from fastjl.cli.readers.source import Request
from fastjl.families.kinds import AUTO, construct
from fastjl.families.rotation import first_outputs
from fastjl.files import abandoned_files, replaced_atomically
from fastjl.maps.transforms import MAX_WHOLE
from fastjl.operators import file_format
from fastjl.operators.operator import Operator
from fastjl.operators.storage import Saved, load_with_columns
from fastjl.stored.blocks import UNCOUNTED, Index, Shape, StoredRows, first_place, shown

_OTHER_SUFFIXES = re.compile(
    r"\.(npz|safetensors|h5|hdf5?|nc|mat|zarr|zip|gz|[ct]sv|txt|jsonl?|parquet|feather|arrow|xlsx"
    r"|pth?|pkl|pickle|joblib|bin|raw|fvecs|png|tiff?)"
)


def embed(options: Namespace) -> str:
    """Writes OUT and its operator, or neither. Returns a line for the user."""
    saved = load_with_columns(options.operator) if options.operator is not None else None
    request = Request(
        options.source,
        options.key,
        options.exclude,
        saved.columns if saved else None,
        None if options.header is None else options.header == "yes",
        options.decimal,
        options.transpose,
        options.flatten,
        options.last_axis,
    )
    with open_source(request) as source:
        return _embed(
            options, source, _operator(options, source, saved.operator if saved else None)
        )


def _embed(options: Namespace, source: Source, operator: Operator) -> str:
    operator_path, points = f"{options.target}.operator.json", source.points
    for kept in filter(None, (options.source, options.operator)):
        if os.path.realpath(kept) == os.path.realpath(options.target):
            raise ValueError(f"OUT is {kept}, which would be lost; expected another path")
    columns = None if source.columns is None else list(source.columns)
    file_format.encoded(operator._recipe, columns)  # which refuses too many names before any work
    to_device = _uploader(options.device)
    wanted = np.dtype(options.dtype) if options.dtype else None
    dtype = result_dtype(points.dtype, operator.dtype.kind == "c", wanted)
    shape = (*points.shape[:-1], operator.shape[0])
    total = None if shape[0] == UNCOUNTED else math.prod(shape[:-1])
    _clear_abandoned_files(options.target)

    with (
        ExitStack() as committing,
        replaced_atomically(options.target) as file,
        # Only on a terminal, and erased at the end so that a failure takes one line.
        tqdm(total=total, unit=" rows", leave=False, disable=None) as progress,
    ):
        start, written = _write_header(file, shape, dtype), 0
        for index, block in embedded_blocks(operator, points, len(shape) - 1, dtype, to_device):
            if not (finite := np.isfinite(block)).all():  # NaN and infinity reach their own row
                row = _offset(first_place(~finite, index), shape) // shape[-1]
                raise ValueError(
                    f"row {row} of {options.source} holds non-finite values "
                    f"(NaN or infinity), or values too large for {dtype}"
                )
            _write_block(file, start, shape, index, block)
            written = max(written, index[0].stop)
            progress.update(block.size // shape[-1])
            stopping.check()
        if isinstance(points, StoredRows):  # the rows that came count, whatever the file said
            _write_header(file, shape := (written, *shape[1:]), dtype)
        file.flush()
        os.fsync(file.fileno())  # a full disk must show before the old operator is replaced
        committing.enter_context(stopping.uninterrupted())  # the two files must change together
        reasons = worth_keeping(options.target, operator_path, Saved(operator, columns))
        backups = committing.enter_context(backed_up(list(reasons)))
        file_format.save(operator._recipe, operator_path, columns)
    for note in _notes(options, source):
        _note(note)
    for path, reason in reasons.items():
        _note(f"kept the earlier {path} as {backups[path]}, because {reason}")
    return (
        f"wrote {options.target} with shape {shape} by {_described(operator)}, "
        f"and that operator to {operator_path}"
    )


def _method_of(operator: Operator) -> str:
    """The method "rotation" has no kind of its own, but is a product of others."""
    (m, n), kind = operator.shape, operator._recipe.kind
    may_be_rotation = kind == "scaled" and m < n <= MAX_WHOLE and operator.seed is not None
    if may_be_rotation and repr(operator) == repr(first_outputs(m, n, seed=operator.seed)):
        return "rotation"
    return kind


def _described(operator: Operator) -> str:
    m, n = operator.shape
    if m < n and _method_of(operator) == "rotation":
        return f"the first {m} outputs of rotation(n={n}, seed={operator.seed})"
    return repr(operator)


def _write_header(file: BinaryIO, shape: Shape, dtype: DType) -> int:
    """Returns its length, which NumPy pads so that the first axis does not change it."""
    file.seek(0)
    header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    npy.write_array_header_1_0(file, header)
    return file.tell()


def _offset(place: Sequence[int], shape: Shape) -> int:
    return sum(at * math.prod(shape[axis + 1 :]) for axis, at in enumerate(place))


def _write_block(
    file: BinaryIO, start: int, shape: Shape, index: Index, block: NDArray[Any]
) -> None:
    """Into an array in C order from byte `start` on, a contiguous stretch at a time."""
    last_cut = max((axis for axis, n in enumerate(shape) if block.shape[axis] < n), default=0)
    corner = _offset([part.start for part in index], shape)
    for outer in np.ndindex(*block.shape[:last_cut]):
        file.seek(start + (corner + _offset(outer, shape)) * block.itemsize)
        file.write(np.ascontiguousarray(block[outer]).data)


def _clear_abandoned_files(target: str) -> None:
    for path, is_surely_abandoned in abandoned_files(beside=target):
        if not is_surely_abandoned:
            _note(f"{path} is left from a run that was killed, unless another host is writing it")
            continue
        with suppress(OSError):
            os.unlink(path)
            _note(f"removed {path}, which was left by a run that was killed")


def _operator(options: Namespace, source: Source, operator: Operator | None) -> Operator:
    n, shape = source.points.shape[-1], f"{options.source} has shape {shown(source.stored_shape)}"
    if operator is None:
        if options.dim is None:
            raise ValueError("expected --dim, or a saved --operator")
        if options.dim > n:
            raise ValueError(
                f"--dim is {options.dim}; expected at most the row length, {n}: {shape}"
            )
        if (method := options.method or AUTO) == AUTO and options.option:
            raise ValueError(
                "--option needs a named --method. The default is no longer sors, so add "
                "--method sors to get the matrix of fastjl 0.1"
            )
        return construct(method, options.dim, n, options.seed, dict(options.option))
    given = {
        "m": options.dim,
        "seed": options.seed,
        "method": None if options.method == AUTO else options.method,
        **dict(options.option),
    }
    saved = {**operator._recipe.parameters, "m": operator.shape[0], "method": _method_of(operator)}
    for name, value in given.items():
        if value is not None and value != saved.get(name):
            raise ValueError(f"got {name}={value}, but {options.operator} holds {operator}")
    if operator.shape[1] != n:
        raise ValueError(
            f"got rows of length {n}; {options.operator} expects {operator.shape[1]}: {shape}"
        )
    return operator


def _uploader(device: str) -> Callable[[Array], Array]:
    if device == "cpu":
        return lambda piece: piece
    index, cupy = device_index(device), importlib.import_module("cupy")

    def upload(piece: Array) -> Array:
        with cupy.cuda.Device(index):
            if is_sparse(piece):
                libraries.require(cupy, "cuSPARSE")
                sparse = importlib.import_module("cupyx.scipy.sparse")
                return sparse.csr_matrix(piece.astype(result_dtype(piece.dtype, False)))
            if is_bfloat16(piece.dtype):  # which CuPy 13 lacks
                return cupy.asarray(piece.astype(np.float32))
            return cupy.asarray(piece.astype(piece.dtype.newbyteorder("="), copy=False))

    return upload


def _notes(options: Namespace, source: Source) -> Iterator[str]:
    yield from source.notes
    if _OTHER_SUFFIXES.fullmatch(suffix := os.path.splitext(options.target)[1].lower()):
        yield f"{options.target} holds the .npy format, despite its {suffix}; np.load reads it"


def _note(text: str) -> None:
    print(f"fastjl: note: {text}", file=sys.stderr)
