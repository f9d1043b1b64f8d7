"""The calls that stage 2 times: each feature, as its users call it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

import fastjl
from benchmarks.timing import SMOKE, Call, Effort
from benchmarks.workloads import lora_shapes, m1_for_blocks, transformer_shapes

Array = Any
Kind = Literal["rows", "columns", "adjoint", "rotation", "fwht", "parts", "outer"]
Shapes = tuple[tuple[int, ...], ...]
_TYPES = "float32", "bfloat16"

_OPERATORS: dict[str, Callable[..., fastjl.Operator]] = {
    "sketch": fastjl.sketch,
    "sors": fastjl.sors,
    "sors dct": partial(fastjl.sors, basis="dct"),
    "sors dft": partial(fastjl.sors, basis="dft"),
    "sors rounds=2": partial(fastjl.sors, rounds=2),
    "E = BC": lambda m, n, seed: fastjl.block_sors(m, n, m1=m1_for_blocks(n), seed=seed),
    "sparse_sign": fastjl.sparse_sign,
    "gaussian": fastjl.gaussian,
    "partial_circulant": fastjl.partial_circulant,
    "rotation": lambda m, n, seed: fastjl.rotation(n, seed=seed),
    "random_hadamard": lambda m, n, seed: fastjl.random_hadamard(n, seed=seed),
    "rotation's adjoint": lambda m, n, seed: fastjl.rotation(n, seed=seed).T,
}


@dataclass(frozen=True)
class Job:
    name: str
    operator: str
    kind: Kind
    shapes: Shapes  # of one point, in each of the call's arrays
    outputs: int  # for one point
    dtype: str
    points: int | None = None  # None for as many as no cache can hold

    @property
    def inputs(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def keeps_its_type(self) -> bool:
        """Whoever rotates 16-bit numbers wants 16-bit numbers back."""
        return self.kind in ("rotation", "fwht")

    def sized(self, effort: Effort) -> "Job":
        """Itself, or a tiny one of its kind for the virtual GPU."""
        if effort is not SMOKE:
            return self
        longest = {"parts": 40, "outer": 100}.get(self.kind, 2048)
        shapes = tuple(tuple(min(side, longest) for side in shape) for shape in self.shapes[:4])
        most_outputs = longest if self.keeps_its_type or self.kind == "adjoint" else 256
        shapes = ((256,),) if self.kind == "adjoint" else shapes
        return replace(self, shapes=shapes, outputs=min(self.outputs, most_outputs))

    def build(self) -> Any:
        if self.kind == "fwht":
            return None
        if self.kind == "outer":
            return fastjl.outer_sketch(self.outputs, [side for _, side in self.shapes], seed=0)
        m, n = sorted((self.inputs, self.outputs))
        return _OPERATORS[self.operator](m, n, seed=0)

    def call(self, A: Any, given: list[Array]) -> Call:
        """On arrays of any library that have the points along their first axis."""
        x = given[0]
        match self.kind:
            case "rows":
                return partial(A.matvec, x[0]) if len(x) == 1 else partial(A.apply, x)
            case "columns":
                return partial(A.matmat, x.T)
            case "adjoint":
                return partial(A.rmatvec, x)
            case "rotation":
                return partial(A.apply, x, dtype=x.dtype)
            case "fwht" if x.itemsize == 2:  # only `out` asks it for a 16-bit result
                out = x.new_empty(x.shape) if hasattr(x, "new_empty") else np.empty_like(x)
                return partial(fastjl.fwht, x, out=out)
            case "fwht":
                return partial(fastjl.fwht, x)
            case "parts":
                return partial(A.apply_parts, given)
            case "outer":
                return partial(A.apply_outer, *given)

    def as_rows(self, result: Array) -> Array:
        """The result of `call`, with a row for each point."""
        return result.T if self.kind == "columns" else result.reshape(-1, self.outputs)


def _length(n: int) -> str:
    return f"2^{n.bit_length() - 1}" if n > 2**15 and n.bit_count() == 1 else str(n)


def _job(operator: str, kind: Kind, n: int, m: int, dtype: str, points: int | None = None) -> Job:
    sizes = _length(n) if n == m else f"{_length(n)} to {_length(m)}"
    how = {"columns": " of columns", "adjoint": "'s adjoint"}.get(kind, "")
    name = f"{operator}{how}, {'one vector of ' if points else ''}{sizes}, {dtype}"
    return Job(name, operator, kind, ((n,),), m, dtype, points)


def _in_parts(operator: str, what: str, shapes: list[tuple[int, ...]], dtype: str) -> Job:
    return Job(f"{operator} of parts, {what}, {dtype}", operator, "parts", (*shapes,), 8192, dtype)


def _jobs() -> Iterator[Job]:
    """The most telling ones come first, in case time runs out."""
    usual = 2**16, 1024
    for operator in ("sketch", "sors", "E = BC", "sors dct"):
        yield from (_job(operator, "rows", *usual, dtype) for dtype in _TYPES)
    for dtype in _TYPES:
        for operator in ("rotation", "random_hadamard"):
            yield from (_job(operator, "rotation", n, n, dtype) for n in (768, 4096, 11008))
        yield from (_job("fwht", "fwht", n, n, dtype) for n in (4096, 2**15, 2**20))
        for operator in ("sketch", "sors"):
            yield _in_parts(operator, "GPT-2", transformer_shapes(768, layers=12), dtype)
            yield _job(operator, "columns", 2**18, 1024, dtype)
            yield _job(operator, "adjoint", *usual[::-1], dtype)
        factors, name = ((512, 768), (512, 3072)), f"apply_outer, 512 x 768 x 3072, {dtype}"
        yield Job(name, "outer_sketch", "outer", factors, 4096, dtype)
    for operator in ("sketch", "sors", "E = BC"):
        for n, m in [(4096, 256), (2**20, 1024), (2**24, 1024)]:
            yield _job(operator, "rows", n, m, "float32", points=1)
    yield _job("rotation", "rotation", 4096, 4096, "bfloat16", points=1)
    yield _job("fwht", "fwht", 4096, 4096, "float32", points=1)
    lora = _in_parts("sketch", "one gradient of LoRA", lora_shapes(), "float32")
    yield replace(lora, points=1)
    for operator in ("sketch", "sors"):
        for n, m in [(768, 128), (4096, 256), (150528, 1200), (2**20, 1024), (2**24, 8192)]:
            yield from (_job(operator, "rows", n, m, dtype) for dtype in _TYPES)
        yield _job(operator, "rows", 2**28, 1024, "float32", points=1)
    for operator in ("E = BC", "sors dct"):
        yield from (
            _job(operator, "rows", *size, "float32") for size in [(4096, 256), (2**20, 1024)]
        )
        yield _job(operator, "columns", 2**18, 1024, "float32")
        yield _job(operator, "adjoint", *usual[::-1], "float32")
    yield _job("sketch", "columns", 2**18, 8192, "float32")
    yield _job("rotation's adjoint", "rotation", 4096, 4096, "bfloat16")
    for operator in ("sors dft", "sors rounds=2", "sparse_sign", "gaussian", "partial_circulant"):
        yield _job(operator, "rows", *usual, "float32")


JOBS = {job.name: job for job in _jobs()}
