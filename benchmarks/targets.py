"""The project's speed targets. Each case is a call of ours and the call that it is held against."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import fht_cpu
import ml_dtypes
import numpy as np
import scipy.sparse
from sklearn import config_context
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection

import fastjl
from benchmarks.peers import best_pipeline, read_limit
from benchmarks.recovery import against_spgl1
from benchmarks.timing import Call, Effort, Record, check_close, fastest, side_by_side
from benchmarks.workloads import (
    ALL_WORKLOADS,
    BASES,
    W2,
    W3,
    W4,
    W5,
    W6,
    WORKLOADS,
    Workload,
    m1_for_blocks,
)
from fastjl.backends import cpu
from fastjl.sklearn import FastRandomProjection

Calls = dict[str, Call]
IMAGES = Workload("on 224 x 224 x 3", 400, 150528, 1199)


@dataclass(frozen=True)
class Case:
    """`calls(shrink)` gives the contenders. Ratios are times over that of the first."""

    name: str
    calls: Callable[[int], Calls]
    leaves_threads_spinning: bool = False  # so that even short calls need a pause between turns


def _sors(work: Workload, **options: Any) -> Any:
    return fastjl.sors(work.m, work.n, seed=0, **options)


def against_peer(work: Workload, basis: str, shrink: int) -> Calls:
    work = work.shrunk(shrink)
    x, A = work.data(), _sors(work, basis=basis)
    peer = best_pipeline(A, basis, x)()
    calls: Calls = {
        "sors": partial(A.apply, x),
        "peer": partial(peer, x),
        "read limit": read_limit(x),
    }
    if basis == "hadamard" and "avx2" in cpu.usable_kernels():
        calls["sors on AVX2"] = partial(_on_avx2, calls["sors"])
        check_close("AVX2", calls["sors on AVX2"](), A.apply(x))
    return calls


def _on_avx2(call: Call) -> Any:
    usual, cpu.chosen = cpu.backend(), cpu.named("avx2")
    try:
        return call()
    finally:
        cpu.chosen = usual


def variants(work: Workload, basis: str, shrink: int) -> Calls:
    work = work.shrunk(shrink)
    x, A = work.data(), _sors(work, basis=basis)
    y, columns = A.apply(x), np.ascontiguousarray(x.T)
    out = A.H.apply(y)
    check_close("matmat", A.matmat(columns).T, y)
    check_close("the adjoint", np.real(out[0] * x[0]).sum(keepdims=True), np.vdot(y[0], y[0]).real)
    calls: Calls = {
        "forward": partial(A.apply, x),
        "adjoint, out=": partial(A.H.apply, y, out=out),
        "adjoint": partial(A.H.apply, y),
        "float64": partial(A.apply, x.astype(np.float64)),
        "columns": partial(A.matmat, columns),
    }
    for narrow in (
        (abs(x) * 40).astype(np.uint8),
        x.astype(np.float16),
        x.astype(ml_dtypes.bfloat16),
    ):
        name = narrow.dtype.name
        calls[name] = partial(A.apply, narrow, dtype=np.float32)
        check_close(name, calls[name]()[:2], A.apply(narrow[:2].astype(np.float32)))
    twice = _sors(work, basis=basis, rounds=2)
    check_close("rounds=2", twice.matmat(columns).T, twice.apply(x))
    return {
        **calls,
        "rounds=2": partial(twice.apply, x),
        "rounds=2, columns": partial(twice.matmat, columns),
    }


def drawn_sparse_sign(shrink: int) -> Calls:
    """Its matrix is too large to store, even with few entries. In float32."""
    work = W5.shrunk(shrink)
    x, A = work.data(), fastjl.sparse_sign(work.m, work.n, nnz=8, seed=0)
    start = np.where(np.arange(work.n) < 1000, x[0], 0)
    check_close("sparse_sign", A.apply(start), A.columns(0, 1000).to_dense() @ x[0, :1000])
    return {"sors": partial(_sors(work).apply, x), "sparse_sign": partial(A.apply, x)}


def sketch_against_sors(work: Workload, shrink: int) -> Calls:
    work = work.shrunk(shrink)
    x, make = work.as_defined(), partial(fastjl.sketch, work.m, work.n, seed=0)
    A = make()
    y = A.apply(x)
    out = A.H.apply(y)
    check_close(
        "the adjoint", np.sum(out[0] * x[0], dtype=float, keepdims=True).astype("f"), y[0] @ y[0]
    )
    return {
        "sketch": partial(A.apply, x),
        "sors": partial(_sors(work).apply, x),
        "read limit": read_limit(x),
        "adjoint, out=": partial(A.H.apply, y, out=out),
        "build and apply": lambda: make().apply(x),
    }


def blocks(shrink: int) -> Calls:
    work = W3.shrunk(shrink)
    x, m = work.data(), min(256, work.m)
    E = fastjl.block_sors(m, work.n, m1=m, seed=0)
    dense = E.B.to_dense().T.astype(np.float32)
    check_close("E", E.apply(x), E.C.apply(x) @ dense)
    return {
        "sors": partial(fastjl.sors(m, work.n, seed=0).apply, x),
        "block_sors": partial(E.apply, x),
        "block_sors with B on BLAS": lambda: E.C.apply(x) @ dense,
    }


def many_blocks(work: Workload, shrink: int) -> Calls:
    work = work.shrunk(shrink)
    x, make = work.data(), partial(fastjl.block_sors, work.m, work.n, seed=0)
    E = make(m1=m1_for_blocks(work.n))
    check_close("E", E.apply(x[:9]), E.C.apply(x[:9]) @ E.B.to_dense().T)
    return {
        "sors": partial(_sors(work).apply, x),
        "16 blocks": partial(E.apply, x),
        "default m1, one block if n <= 4 m^2": partial(make().apply, x),
    }


def full_transform(power: int, batch_elements: int, shrink: int) -> Calls:
    n = max(2, 2**power // shrink)
    x = Workload("", max(1, batch_elements // shrink // n), n, 1).data()
    x = x if batch_elements else x[0]
    check_close("fwht", fastjl.fwht(x, norm="backward"), fht_cpu.fht(x, inplace=False))
    x[...] = 0  # the peer does not normalise, so other values would overflow
    return {"fht_cpu": partial(fht_cpu.fht, x), "fwht": partial(fastjl.fwht, x, out=x)}


def short_vector(shrink: int) -> Calls:
    A, x = fastjl.sors(64, 1024, seed=0), Workload("", 1, 1024, 1).data()[0]
    signs, rows, buffer = A.signs.astype(np.float32) / 8, A.rows, np.empty_like(x)

    def three_calls() -> Any:
        return fht_cpu.fht(np.multiply(x, signs, buffer))[rows]

    check_close("matvec", A.matvec(x), three_calls())
    return {"peer": three_calls, "matvec": partial(A.matvec, x)}


def awkward_lengths(basis: str, shrink: int) -> Calls:
    """Every length gets the same number of elements in all, to within 1%."""
    calls: Calls = {}
    for n in (2**20, 2**20 + 1, 150528, 10**6, 1048583):
        work = Workload("", round(2**26 / n), n, 1024).shrunk(shrink)
        calls[f"n = {n}"] = partial(_sors(work, basis=basis).apply, work.data())
    return calls


def one_long_vector(shrink: int) -> Calls:
    work = W4.shrunk(shrink)
    x, wide = work.data(), Workload("", 1, work.n, max(1, 2**15 // shrink))
    return {
        "apply": partial(_sors(work).apply, x),
        "build and apply": lambda: _sors(work).apply(x),
        "m = 2^15": partial(_sors(wide).apply, x),
        "peer, m = 2^15": partial(best_pipeline(_sors(wide), "hadamard", x)(), x),
    }


def _unchecked(model: Any, x: Any) -> Any:
    with config_context(assume_finite=True):
        return model.transform(x)


def stored_matrix(make: Any, kind: Any, shrink: int) -> Calls:
    work = W2.shrunk(shrink)
    x, A = work.data(), make(work.m, work.n, seed=0)
    check_close(make.__name__, A.apply(x[:20]), x[:20].astype(float) @ A.to_dense().T)
    theirs = partial(_unchecked, kind(work.m, random_state=0).fit(x), x)
    return {"scikit-learn": theirs, make.__name__: partial(A.apply, x)}


def dense_batch(m: int, n: int, points: int, shrink: int) -> Calls:
    work = Workload("", points, n, m).shrunk(shrink)
    A, x = fastjl.gaussian(min(work.m, work.n), work.n, seed=0), work.data()
    matrix = A.to_dense().T.astype(np.float32)
    layouts = {order: partial(np.dot, x, matrix.copy(order)) for order in ("C", "F")}
    blas = layouts[fastest(layouts)]
    check_close("apply", A.apply(x), blas())
    return {"BLAS": blas, "apply": partial(A.apply, x)}


def one_vector(m: int, n: int, shrink: int) -> Calls:
    work = Workload("", 1, n, m).shrunk(min(shrink, 8))
    A, x = fastjl.gaussian(min(work.m, work.n), work.n, seed=0), work.data()[0]
    matrix, y = A.to_dense().astype(np.float32), A.matvec(x)
    layouts = {order: partial(np.dot, matrix.copy(order), x) for order in ("C", "F")}
    blas = layouts[fastest(layouts)]
    check_close("matvec", y, blas())
    return {"BLAS": blas, "matvec": partial(A.matvec, x), "rmatvec": partial(A.rmatvec, y)}


def estimator(shrink: int) -> Calls:
    work = W2.shrunk(shrink)
    x = work.data()

    def fit_then_transform(kind: Any) -> Any:
        return kind(work.m, random_state=0).fit(x).transform(x)

    model = FastRandomProjection(work.m, random_state=0).fit(x)
    check_close("the estimator", model.transform(x[:9]), x[:9].astype(float) @ model.components_.T)
    kinds = FastRandomProjection, GaussianRandomProjection
    return {kind.__name__: partial(fit_then_transform, kind) for kind in kinds}


def _sparse_points(rows: int, n: int) -> Any:
    """With 100 non-zeros each."""
    columns = np.sort(np.random.default_rng(0).integers(n, size=(rows, 100))).ravel()
    starts = np.arange(rows + 1) * 100
    return scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), (rows, n))


def sparse_rows(shrink: int) -> Calls:
    n = 2**24 // shrink
    x = _sparse_points(max(1, 10000 // shrink), n)
    calls: Calls = {}
    for make in (fastjl.sparse_sign, fastjl.sors, fastjl.sketch):
        A = make(256, n, seed=0)
        check_close("sparse input", A.apply(x[[0]]), A.apply(x[[0]].toarray()))
        calls[make.__name__] = partial(A.apply, x)
    return calls


def sparse_rows_in_two_rounds(shrink: int) -> Calls:
    work = Workload("", 100, 2**20, 256).shrunk(shrink)
    x = _sparse_points(work.vectors, work.n)
    twice = _sors(work, rounds=2)
    check_close("sparse input", twice.apply(x[[0]]), twice.apply(x[[0]].toarray()))
    sketch = fastjl.sketch(work.m, work.n, seed=0)
    return {
        "sketch": partial(sketch.apply, x),
        "sors": partial(_sors(work).apply, x),
        "rounds=2": partial(twice.apply, x),
    }


CASES = [
    *(Case(f"{b} {w.name}", partial(against_peer, w, b)) for b in BASES for w in WORKLOADS),
    *(
        Case(f"variants hadamard {w.name}", partial(variants, w, "hadamard"))
        for w in (*WORKLOADS, W6)
    ),
    Case("sparse_sign W5, nnz=8", drawn_sparse_sign),
    Case("variants dct W2", partial(variants, W2, "dct")),
    *(Case(f"sketch {w.name}", partial(sketch_against_sors, w)) for w in (*ALL_WORKLOADS, IMAGES)),
    Case("blocks W3, 16 of them", blocks),
    *(Case(f"E = BC on {w.name}", partial(many_blocks, w)) for w in WORKLOADS),
    *(
        Case(f"recover, m = {m}, decay {decay}", partial(against_spgl1, m, decay))
        for m, decay in [(4096, 1), (2048, 1.5), (2048, 0.7)]
    ),
    *(Case(f"fwht 2^{power}", partial(full_transform, power, 0)) for power in range(8, 25)),
    *(
        Case(f"fwht batch 2^{power}", partial(full_transform, power, 2**24))
        for power in range(8, 24, 3)
    ),
    Case("n = 1024", short_vector),
    *(Case(f"lengths {basis}", partial(awkward_lengths, basis)) for basis in BASES),
    Case("one long vector W4", one_long_vector),
    Case("gaussian W2", partial(stored_matrix, fastjl.gaussian, GaussianRandomProjection)),
    *(
        Case(f"gaussian on one vector, ({m}, {n})", partial(one_vector, m, n), True)
        for m, n in [(128, 768), (256, 4096), (1024, 16384)]
    ),
    *(
        Case(f"gaussian on {points} points, ({m}, {n})", partial(dense_batch, m, n, points), True)
        for m, n, points in [(128, 768, 20_000), (256, 4096, 100), (1024, 16384, 1000)]
    ),
    Case("sparse_sign W2", partial(stored_matrix, fastjl.sparse_sign, SparseRandomProjection)),
    Case("estimator W2", estimator),
    Case("sparse rows", sparse_rows),
    Case("sparse rows, n = 2^20", sparse_rows_in_two_rounds),
]


def measure(effort: Effort, matching: str = "") -> Iterator[Record]:
    for case in CASES:
        if matching in case.name:
            calls = case.calls(effort.choose(1, 64, 4096))
            timings = side_by_side(calls, effort, may_hurry=not case.leaves_threads_spinning)
            first = next(iter(timings.values())).median
            for name, timing in timings.items():
                ratio = timing.median / first
                yield {"case": case.name, "name": name, "ratio": ratio, "seconds": asdict(timing)}
