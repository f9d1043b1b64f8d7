"""`fastjl embed`: streams a file through an operator."""

import importlib
import math
import os
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack

import numpy as np
from numpy.lib import format as npy
from tqdm import tqdm

from fastjl.backends import is_sparse
from fastjl.backends.cuda import libraries
from fastjl.backends.cuda.status import device_index
from fastjl.backends.dtypes import Array, is_bfloat16, result_dtype
from fastjl.cli import stopping
from fastjl.cli.backups import backed_up, worth_keeping
from fastjl.cli.source import Source
from fastjl.cli.sources import open_source
from fastjl.families.kinds import construct
from fastjl.files import replaced_atomically
from fastjl.operators.inputs import on_host
from fastjl.operators.operator import Operator
from fastjl.operators.storage import load

_OUTPUT_ELEMENTS = 2**22
_OTHER_SUFFIXES = re.compile(
    r"\.(npz|safetensors|h5|hdf5?|nc|mat|zarr|zip|gz|[ct]sv|txt|jsonl?|parquet|feather|arrow|xlsx"
    r"|pth?|pkl|pickle|joblib|bin|raw|fvecs|png|tiff?)"
)


def embed(options: Namespace) -> str:
    """Writes OUT and its operator, or neither. Returns a line for the user."""
    source = open_source(options.source, options.key, options.flatten)
    operator_path = f"{options.target}.operator.json"
    for kept in filter(None, (options.source, options.operator)):
        if os.path.realpath(kept) == os.path.realpath(options.target):
            raise ValueError(f"OUT is {kept}, which would be lost; expected another path")
    operator = _operator(options, source)
    to_device = _uploader(options.device)
    wanted = np.dtype(options.dtype) if options.dtype else None
    dtype = result_dtype(source.dtype, operator.dtype.kind == "c", wanted)
    shape = (*source.shape[:-1], operator.shape[0])
    total, done = math.prod(shape[:-1]), 0
    for note in _notes(options, source):
        _note(note)

    with (
        ExitStack() as committing,
        replaced_atomically(options.target) as file,
        # Only on a terminal, and erased at the end so that a failure takes one line.
        tqdm(total=total, unit=" rows", leave=False, disable=None) as progress,
    ):
        header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
        npy.write_array_header_1_0(file, header)
        for piece in source.pieces(max(1, _OUTPUT_ELEMENTS // shape[-1])):
            embedded = on_host(operator.apply(to_device(piece), dtype=dtype)).reshape(-1, shape[-1])
            finite = np.isfinite(embedded).all(axis=1)  # NaN and infinity reach their own row
            if not finite.all():
                raise ValueError(
                    f"row {done + np.argmin(finite)} of {options.source} holds non-finite values "
                    f"(NaN or infinity), or values too large for {dtype}"
                )
            file.write(embedded.data)
            done += len(embedded)
            progress.update(len(embedded))
            stopping.check()
        file.flush()
        os.fsync(file.fileno())  # a full disk must show before the old operator is replaced
        committing.enter_context(stopping.uninterrupted())  # the two files must change together
        reasons = worth_keeping(options.target, operator_path, operator)
        backups = committing.enter_context(backed_up(list(reasons)))
        operator.save(operator_path)
    for path, reason in reasons.items():
        _note(f"kept the earlier {path} as {backups[path]}, because {reason}")
    return f"wrote {options.target} with shape {shape}, and its operator to {operator_path}"


def _operator(options: Namespace, source: Source) -> Operator:
    n, shape = source.shape[-1], _shape_of(options.source, source)
    if options.operator is None:
        if options.dim is None:
            raise ValueError("expected --dim, or a saved --operator")
        if options.dim > n:
            raise ValueError(
                f"--dim is {options.dim}; expected at most the row length, {n}: {shape}"
            )
        return construct(
            options.method or "sors", options.dim, n, options.seed, dict(options.option)
        )
    operator = load(options.operator)
    given = {
        "m": options.dim,
        "seed": options.seed,
        "method": options.method,
        **dict(options.option),
    }
    recipe = operator._recipe
    saved = {**recipe.parameters, "m": operator.shape[0], "method": recipe.kind}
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
    if len(source.shape) > 2:
        yield (
            f"{options.source} has shape {source.shape}, so each of its rows of {source.shape[-1]} "
            f"numbers, such as a row of pixels, is embedded apart. --flatten embeds each of its "
            f"{source.shape[0]} items whole"
        )
    if _OTHER_SUFFIXES.fullmatch(suffix := os.path.splitext(options.target)[1].lower()):
        yield f"{options.target} holds the .npy format, despite its {suffix}; np.load reads it"


def _note(text: str) -> None:
    print(f"fastjl: note: {text}", file=sys.stderr)


def _shape_of(path: str, source: Source) -> str:
    hint = ", and --flatten would join its last axes" if len(source.shape) > 2 else ""
    return f"{path} has shape {source.stored_shape}{hint}"
