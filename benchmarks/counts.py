"""What the CUDA kernels execute, counted on the virtual GPU. These are counts, not times."""

import importlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import ml_dtypes
import numpy as np

import fastjl
from benchmarks.timing import Effort, Record, check_close
from benchmarks.workloads import gaussian_rows, lora_shapes, transformer_shapes
from fastjl.families.walsh_hadamard import walsh_hadamard

N = 2**18
WARP, SECTOR_BYTES = 32, 32
_TABLE_KERNELS = "arrange_signs", "random_words"  # only a first call launches these


@dataclass(frozen=True)
class Case:
    name: str
    operator: Callable[[], fastjl.Operator]
    vectors: int = 8
    dtype: Any = np.float32
    as_columns: bool = False
    precision: str | None = None


def _sors(m: int = 1024, n: int = N, **options: Any) -> Callable[[], fastjl.Operator]:
    return partial(fastjl.sors, m, n, seed=0, **options)


def _sketch(m: int = 1024, n: int = N) -> Callable[[], fastjl.Operator]:
    return partial(fastjl.sketch, m, n, seed=0)


def _blockwise(m1: int | None, basis: fastjl.Basis = "hadamard") -> Callable[[], fastjl.Operator]:
    return lambda: fastjl.block_sors(1024, N, m1=m1, basis=basis, seed=0).C


_SPARSE_SIGN = partial(fastjl.sparse_sign, 1024, 2**15, seed=0)
CASES = (
    Case("Hadamard", _sors()),
    Case("Hadamard, float16", _sors(), dtype=np.float16),
    Case("Hadamard, bfloat16", _sors(), dtype=ml_dtypes.bfloat16),
    Case("Hadamard, uint8 to float32", _sors(), dtype=np.uint8, precision="f"),
    Case("Hadamard, uint8 to float64", _sors(), dtype=np.uint8),
    Case("Hadamard, n = 4096, m = 256", _sors(256, 4096), vectors=512),
    Case("Hadamard C, default m1", _blockwise(None)),
    Case("Hadamard C, m1 = 256", _blockwise(256)),
    Case("Hadamard C, m1 = 64", _blockwise(64)),
    Case("Hadamard, adjoint", lambda: _sors()().H),
    Case("Hadamard, 32 columns of 2^16", _sors(n=2**16), vectors=32, as_columns=True),
    Case("Hadamard, m = 8192", _sors(8192)),
    Case("Hadamard, m = 16384, n = 2^20", _sors(16384, 2**20)),
    Case("Hadamard, m = 32768, n = 2^20", _sors(32768, 2**20)),
    Case("Hadamard, n = 150528", _sors(n=150528)),
    Case("Hadamard, n = 10^6", _sors(n=10**6)),
    Case("Hadamard, columns(12345, 2^18)", lambda: _sors()().columns(12345, N)),
    Case("Hadamard, n = 768, m = 128", _sors(128, 768), vectors=2048),
    Case("Hadamard, rounds=2", _sors(rounds=2)),
    Case("fwht, length 4096", partial(walsh_hadamard, 4096, "ortho"), vectors=512),
    Case("DCT", _sors(basis="dct")),
    Case("DFT", _sors(basis="dft")),
    Case("DCT C, default m1", _blockwise(None, "dct")),
    Case("DCT C, m1 = 256", _blockwise(256, "dct")),
    Case("DCT C, m1 = 64", _blockwise(64, "dct")),
    Case("DCT, 32 columns of 2^16", _sors(n=2**16, basis="dct"), vectors=32, as_columns=True),
    Case("DCT, n = 150528", _sors(n=150528, basis="dct")),
    Case("DCT, n = 10^6", _sors(n=10**6, basis="dct")),
    Case("DCT, columns(12345, 2^18)", lambda: _sors(basis="dct")().columns(12345, N)),
    Case("DCT, adjoint", lambda: _sors(basis="dct")().H),
    Case("sketch", _sketch()),
    Case("sketch, bfloat16", _sketch(), dtype=ml_dtypes.bfloat16),
    Case("sketch, n = 4096, m = 256", _sketch(256, 4096), vectors=512),
    Case("sketch, m = 1199, n = 150528", _sketch(1199, 150528), vectors=32),
    Case("sketch, 32 columns of 2^16", _sketch(n=2**16), vectors=32, as_columns=True),
    Case("sketch, m = 8192, n = 2^23", _sketch(8192, 2**23), vectors=1),
    Case("sketch, the same in bfloat16", _sketch(8192, 2**23), vectors=1, dtype=ml_dtypes.bfloat16),
    Case("sketch, m = 8192, 8 columns of 2^20", _sketch(8192, 2**20), as_columns=True),
    Case("sketch, m = 32768, n = 2^23", _sketch(32768, 2**23), vectors=1),
    Case("sketch, m = 65536, n = 2^20", _sketch(65536, 2**20), vectors=2),
    Case("sketch, adjoint", lambda: _sketch()().H),
    Case("sketch, n = 768, m = 128, float16", _sketch(128, 768), vectors=2048, dtype=np.float16),
    Case("sparse_sign, 32 of 2^15", _SPARSE_SIGN, vectors=32),
    Case("sparse_sign, one of 2^15", _SPARSE_SIGN, vectors=1),
    Case("sparse_sign, adjoint of 32", lambda: _SPARSE_SIGN().H, vectors=32),
    *(
        Case(f"rotation, n = {n}", partial(fastjl.rotation, n, seed=0), vectors=2**20 // n)
        for n in (64, 768, 769, 3584, 11008, 16384)
    ),
    *(
        Case(
            f"random_hadamard, n = {n}",
            partial(fastjl.random_hadamard, n, seed=0),
            vectors=2**20 // n,
        )
        for n in (576, 768, 3584, 11008, 16384)
    ),
)


def virtual_gpu() -> Any:
    return importlib.import_module("tests.virtual_gpu")


def count(case: Case) -> Record:
    """For all launches of a repeated call, relative to the array with n columns."""
    A, cupy = case.operator(), virtual_gpu().install()
    values = gaussian_rows(case.vectors, A.shape[1])
    host = (abs(50 * values) if case.dtype is np.uint8 else values).astype(case.dtype)
    x = cupy.asarray(host.T.copy()).T if case.as_columns else cupy.asarray(host)
    A.apply(x, dtype=case.precision)
    with virtual_gpu().recording(watch=True) as record:
        result = A.apply(x, dtype=case.precision)
    check_close(case.name, result.get(), A.apply(host, dtype="d"))
    long_side = x if x.size >= result.size else result
    return {
        "name": case.name,
        "launches": len(record.launches),
        "instructions": record.total("instructions") * WARP / long_side.size,
        "sector_bytes": record.total("sectors") * SECTOR_BYTES / long_side.nbytes,
        "wavefronts": record.total("wavefronts") * WARP / long_side.size,
    }


def measure(effort: Effort) -> Iterator[Record]:
    return map(count, effort.choose(CASES, CASES, CASES[:1]))


@dataclass(frozen=True)
class PartsCase:
    name: str
    make: Callable[..., fastjl.Operator]
    m: int
    shapes: list[tuple[int, ...]]
    vectors: int = 1
    matrix_type: Any = np.float32  # vectors, such as biases, are always float32


_GPT2, _LORA = transformer_shapes(768, layers=12), lora_shapes()
PARTS_CASES = tuple(
    case
    for name, make in [("sketch", fastjl.sketch), ("Hadamard", fastjl.sors)]
    for case in [
        PartsCase(f"{name}, GPT-2's 148 tensors", make, 4096, _GPT2),
        PartsCase(f"{name}, its matrices in bfloat16", make, 4096, _GPT2, 1, ml_dtypes.bfloat16),
        PartsCase(f"{name}, LoRA's 192 tensors", make, 4096, _LORA, vectors=4),
    ]
)


def count_parts(case: PartsCase) -> Record:
    """`apply_parts`, beside `apply` on the same numbers in one array."""
    cupy, edges = virtual_gpu().install(), np.cumsum([math.prod(shape) for shape in case.shapes])
    A = case.make(case.m, int(edges[-1]), seed=0)
    host = gaussian_rows(case.vectors, A.shape[1]).astype(case.matrix_type, copy=False)

    def counted(call: Callable[[], Any]) -> Any:
        with virtual_gpu().recording() as record:
            check_close(case.name, call().get(), A.apply(host, dtype="d"))
        return [launch for launch in record.launches if launch.kernel not in _TABLE_KERNELS]

    joined = counted(lambda: A.apply(cupy.asarray(host)))
    pieces = zip(np.split(host, edges[:-1], axis=1), case.shapes, strict=True)
    parts = [
        cupy.asarray(piece.reshape(-1, *shape), case.matrix_type if shape[1:] else "f")
        for piece, shape in pieces
    ]
    apart = counted(lambda: A.apply_parts(parts))
    mine, its = (sum(each.counts["instructions"] for each in both) for both in (apart, joined))
    return {"name": case.name, "launches": len(apart), "over_joined": mine / its}


def measure_parts(effort: Effort) -> Iterator[Record]:
    return map(count_parts, effort.choose(PARTS_CASES, PARTS_CASES[2::3], PARTS_CASES[2:3]))
