from typing import Any, TypeAlias, final, overload

from numpy.typing import NDArray

_Identity: TypeAlias = tuple[int, int, int, int]

def usable_kernels() -> list[str]: ...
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
    def run(
        self, x: NDArray[Any] | int, out: NDArray[Any] | int, work: int, stream: None, /
    ) -> None: ...

@final
class Engine:
    def __init__(self, kernel: str, item_size: int, /) -> None: ...
    def fwht(self, x: NDArray[Any], out: NDArray[Any], scale: float, bfloat16: bool, /) -> None: ...
    def prepare_fwht(self, x: Layout, out: Layout, scale: float, /) -> Prepared: ...
    def prepare_matmul(self, x: Layout, b: NDArray[Any], out: Layout, /) -> Prepared: ...
    def matmul(
        self, x: NDArray[Any], b: NDArray[Any], out: NDArray[Any], bfloat16: bool, /
    ) -> None: ...
    def multiply_stacks(
        self, a: NDArray[Any], b: NDArray[Any], out: NDArray[Any], scale: float, adds: bool, /
    ) -> None: ...
    def copy(self, x: NDArray[Any], out: NDArray[Any], bfloat16: bool, /) -> None: ...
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
    def forward(self, x: NDArray[Any], out: NDArray[Any], bfloat16: bool, /) -> None: ...
    def prepare(self, x: Layout, out: Layout, adjoint: bool, /) -> Prepared: ...
    def adjoint(self, y: NDArray[Any], out: NDArray[Any], bfloat16: bool, /) -> None: ...
    def forward_parts(
        self, parts: list[tuple[int, NDArray[Any], bool]], out: NDArray[Any], /
    ) -> None: ...

@final
class ShuffledHadamard:
    def __init__(
        self,
        engine: Engine,
        inputs: int,
        window: int,
        sources: NDArray[Any],
        signs: NDArray[Any],
        /,
    ) -> None: ...
    def forward(
        self, x: NDArray[Any], out: NDArray[Any], scale: float, bfloat16: bool, /
    ) -> None: ...
    def prepare_then_sample(
        self, sampling: SampledTransform, x: Layout, out: Layout, scale: float, /
    ) -> Prepared: ...
    def then_sample(
        self,
        sampling: SampledTransform,
        x: NDArray[Any],
        out: NDArray[Any],
        scale: float,
        bfloat16: bool,
        /,
    ) -> None: ...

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
    def forward(self, x: NDArray[Any], out: NDArray[Any], bfloat16: bool, /) -> None: ...
    def prepare(self, x: Layout, out: Layout, adjoint: bool, /) -> Prepared: ...
    def adjoint(self, y: NDArray[Any], out: NDArray[Any], bfloat16: bool, /) -> None: ...
    def forward_parts(
        self, parts: list[tuple[int, NDArray[Any], bool]], out: NDArray[Any], /
    ) -> None: ...

@final
class RotationTransform:
    def __init__(self, engine: Engine, n: int, signs: NDArray[Any], /) -> None: ...
    def forward(self, x: NDArray[Any], out: NDArray[Any], bfloat16: bool, /) -> None: ...
    def prepare(self, x: Layout, out: Layout, adjoint: bool, /) -> Prepared: ...
    def adjoint(self, y: NDArray[Any], out: NDArray[Any], bfloat16: bool, /) -> None: ...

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
    def forward(self, x: NDArray[Any], out: NDArray[Any], bfloat16: bool, /) -> None: ...
    def prepare(self, x: Layout, out: Layout, adjoint: bool, /) -> Prepared: ...
    def adjoint(self, y: NDArray[Any], out: NDArray[Any], bfloat16: bool, /) -> None: ...
