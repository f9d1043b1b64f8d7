from typing import Any, TypeAlias, final, overload

from numpy.typing import NDArray

_Identity: TypeAlias = tuple[int, int, int, int]

def usable_kernels() -> list[str]: ...
def address_of(array: NDArray[Any], /) -> int: ...
def set_threads(count: int, /) -> None: ...
def philox_blocks(
    key_low: int,
    key_high: int,
    label: int,
    substream: int,
    blocks: NDArray[Any],
    out: NDArray[Any],
    /,
) -> None: ...

@final
class Layout:
    def __init__(
        self, rows: int, columns: int, row_stride: int, stride: int, item_size: int, format: str, /
    ) -> None: ...

@final
class Prepared:
    def run(self, x: int, out: int, work: int, stream: object, /) -> None: ...

@final
class PreparedParts:
    def run(self, x: list[int], out: int, work: int, stream: object, /) -> None: ...

@final
class Engine:
    def __init__(self, kernel: str, item_size: int, /) -> None: ...
    def prepare_copy(self, x: Layout, out: Layout, /) -> Prepared: ...
    def prepare_multiple(
        self, x: Layout, factors: NDArray[Any], out: Layout, adds: bool, /
    ) -> Prepared: ...
    def prepare_fwht(self, x: Layout, out: Layout, scale: float, /) -> Prepared: ...
    def prepare_matmul(self, x: Layout, b: NDArray[Any], out: Layout, /) -> Prepared: ...
    def multiply_stacks(
        self, a: NDArray[Any], b: NDArray[Any], out: NDArray[Any], scale: float, adds: bool, /
    ) -> None: ...
    def dense_gradient(
        self, M: NDArray[Any], x: NDArray[Any], b: NDArray[Any] | None, out: NDArray[Any], /
    ) -> None: ...
    def sparse_gradient(
        self,
        starts: NDArray[Any],
        indices: NDArray[Any],
        values: NDArray[Any],
        x: NDArray[Any],
        b: NDArray[Any] | None,
        out: NDArray[Any],
        /,
    ) -> None: ...
    def half_sparse_gram(
        self,
        starts: NDArray[Any],
        indices: NDArray[Any],
        values: NDArray[Any],
        out: NDArray[Any],
        /,
    ) -> None: ...
    def normals(
        self,
        key_low: int,
        key_high: int,
        label: int,
        substream: int,
        first: int,
        scale: float,
        out: NDArray[Any],
        /,
    ) -> None: ...
    def read_all(self, x: NDArray[Any], /) -> float: ...

@final
class SampledTransform:
    def __init__(
        self,
        engine: Engine,
        basis: str,
        size: int,
        start: int,
        stop: int,
        rows: NDArray[Any],
        signs: NDArray[Any],
        scale: float,
        /,
    ) -> None: ...
    def prepare(self, x: Layout, out: Layout, adjoint: bool, /) -> Prepared: ...
    def prepare_parts(self, parts: list[Layout], out: Layout, /) -> PreparedParts: ...

@final
class ShuffledHadamard:
    def __init__(
        self,
        engine: Engine,
        inputs: int,
        window: int,
        sources: NDArray[Any],
        signs: NDArray[Any],
        scale: float,
        /,
    ) -> None: ...
    def prepare(self, x: Layout, out: Layout, /) -> Prepared: ...
    def prepare_then_sample(
        self, sampling: SampledTransform, x: Layout, out: Layout, /
    ) -> Prepared: ...

@final
class SketchTransform:
    def __init__(
        self,
        engine: Engine,
        lanes: int,
        m: int,
        start: int,
        stop: int,
        sources: NDArray[Any],
        members: NDArray[Any],
        key_low: int,
        key_high: int,
        label: int,
        substream: int,
        /,
    ) -> None: ...
    def prepare(self, x: Layout, out: Layout, adjoint: bool, /) -> Prepared: ...
    def prepare_parts(self, parts: list[Layout], out: Layout, /) -> PreparedParts: ...

@final
class RotationTransform:
    def __init__(self, engine: Engine, n: int, signs: NDArray[Any], /) -> None: ...
    def prepare(self, x: Layout, out: Layout, adjoint: bool, /) -> Prepared: ...

@final
class RandomHadamardTransform:
    def __init__(
        self, engine: Engine, order: int, block: int, signs: NDArray[Any], factor: NDArray[Any], /
    ) -> None: ...
    def prepare(self, x: Layout, out: Layout, adjoint: bool, /) -> Prepared: ...

@final
class ColumnProduct:
    def __init__(self, engine: Engine, m: int, start: int, stop: int, /) -> None: ...
    def use_sketch(
        self, lanes: int, sources: NDArray[Any], members: NDArray[Any], records: _Identity, /
    ) -> None: ...
    def use_sparse_signs(self, width: int, stream: _Identity, /) -> None: ...
    def use_hadamard(self, rows: NDArray[Any], scale: float, signs: _Identity, /) -> None: ...
    def use_stored(self, transposed: NDArray[Any], /) -> None: ...
    def forward(
        self,
        starts: NDArray[Any],
        indices: NDArray[Any],
        values: NDArray[Any],
        out: NDArray[Any],
        /,
    ) -> None: ...

@final
class SparseMatrix:
    @overload
    def __init__(
        self,
        engine: Engine,
        rows: int,
        width: int,
        start: int,
        stop: int,
        key_low: int,
        key_high: int,
        label: int,
        substream: int,
        /,
    ) -> None: ...
    @overload
    def __init__(
        self, engine: Engine, rows: int, width: int, indices: NDArray[Any], values: NDArray[Any], /
    ) -> None: ...
    def prepare(self, x: Layout, out: Layout, adjoint: bool, /) -> Prepared: ...
