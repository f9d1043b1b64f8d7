"""`fastjl embed`: streams a file through an operator."""

import importlib
import math
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from numpy.lib import format as npy

from fastjl.backends import is_sparse
from fastjl.backends.cuda import libraries
from fastjl.backends.cuda.status import device_index
from fastjl.backends.dtypes import Array, result_dtype
from fastjl.cli.sources import open_source
from fastjl.families.kinds import construct
from fastjl.files import replaced_atomically
from fastjl.operators.inputs import on_host
from fastjl.operators.operator import Operator
from fastjl.operators.storage import load

_OUTPUT_ELEMENTS = 2**22


def embed(options: Namespace) -> str:
    """Writes OUT and its operator, or neither. Returns a line for the user."""
    source = open_source(options.source)
    operator_path = f"{options.target}.operator.json"
    for kept in filter(None, (options.source, options.operator)):
        if os.path.realpath(kept) == os.path.realpath(options.target):
            raise ValueError(f"OUT is {kept}, which would be lost; expected another path")
    operator = _operator(options, source.shape[-1])
    to_device = _uploader(options.device)
    wanted = np.dtype(options.dtype) if options.dtype else None
    dtype = result_dtype(source.dtype, operator.dtype.kind == "c", wanted)
    shape = (*source.shape[:-1], operator.shape[0])
    total, done = math.prod(shape[:-1]), 0

    with (
        ExitStack() as committing,
        replaced_atomically(options.target) as file,
        _progress(total) as show,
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
            show(done)
        file.flush()
        os.fsync(file.fileno())  # a full disk must show before the old operator is replaced
        committing.enter_context(_uninterrupted())
        operator.save(operator_path)
    return f"wrote {options.target} with shape {shape}, and its operator to {operator_path}"


def _operator(options: Namespace, n: int) -> Operator:
    if options.operator is None:
        if options.dim is None:
            raise ValueError("expected --dim, or a saved --operator")
        if options.dim > n:
            raise ValueError(f"--dim is {options.dim}; expected at most the row length, {n}")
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
            f"{options.source} has rows of length {n}; "
            f"{options.operator} expects {operator.shape[1]}"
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
            return cupy.asarray(piece.astype(piece.dtype.newbyteorder("="), copy=False))

    return upload


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """The two files must change together."""
    previous = {
        number: signal.signal(number, signal.SIG_IGN) for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def _progress(total: int) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal, erased at the end so that a failure takes one line."""

    def draw(text: str) -> None:
        if sys.stderr.isatty():
            print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)

    def show(done: int) -> None:
        draw(f"[{'#' * (30 * done // max(total, 1)):<30}] {done:,} of {total:,} rows")

    show(0)
    try:
        yield show
    finally:
        draw("")
