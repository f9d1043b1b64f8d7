"""Sparse input: beside scikit-learn and SciPy, and beside our own dense route at every density."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from sklearn import config_context
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection
from sklearn.utils.extmath import safe_sparse_dot

import fastjl
from benchmarks.timing import Call, Effort, Record, check_close, ratios
from fastjl.backends import cpu
from fastjl.backends.cpu import native_sparse_input
from fastjl.maps.base import DenseMap
from fastjl.sklearn import FastRandomProjection

DOCUMENTS, WORDS, VOCABULARY, M = 10000, 79, 37575, 256
_CHECKED_DOCUMENTS = 500
FAMILIES: dict[str, Any] = {
    make.__name__: make
    for make in (fastjl.sketch, fastjl.sparse_sign, fastjl.sors, fastjl.gaussian)
}


def word_counts(documents: int, vocabulary: int) -> Any:
    """Made-up documents whose words follow Zipf's law, with about WORDS distinct ones each."""
    rng, frequencies = np.random.default_rng(0), 1 / np.arange(1, vocabulary + 1)
    lengths = 1 + rng.lognormal(np.log(0.89 * WORDS), 0.9, documents).astype(int)
    words = rng.choice(
        rng.permutation(vocabulary), lengths.sum(), p=frequencies / frequencies.sum()
    )
    places = np.repeat(np.arange(documents, dtype=np.int32), lengths), words.astype(np.int32)
    return scipy.sparse.csr_array((np.ones(len(words)), places), (documents, vocabulary))


def _unchecked(model: Any, x: Any) -> Any:
    with config_context(assume_finite=True):
        return model.transform(x)


def _worst_distortion(x: Any, embedded: Any) -> float:
    def squared_distances(gram: Any) -> Any:
        return (np.diag(gram) + np.diag(gram)[:, None] - 2 * gram)[np.triu_indices(len(gram), 1)]

    x, embedded = x[:_CHECKED_DOCUMENTS], embedded[:_CHECKED_DOCUMENTS]
    before, after = squared_distances((x @ x.T).toarray()), squared_distances(embedded @ embedded.T)
    return float(np.abs(after[before > 0] / before[before > 0] - 1).max())


def _on_text(effort: Effort) -> Iterator[Record]:
    x = word_counts(*effort.choose((DOCUMENTS, VOCABULARY), (1000, VOCABULARY), (20, 600)))
    n = x.shape[1]
    calls: dict[str, Call]
    for make in (fastjl.sketch, fastjl.sparse_sign):
        A = make(M, n, seed=0)
        stored = scipy.sparse.csr_array(A.to_dense().T)
        for points in (x, x.tocsc()):
            theirs = partial(safe_sparse_dot, points, stored, dense_output=True)
            check_close(make.__name__, A.apply(points), theirs())
            calls = {"its stored matrix": theirs, "fastjl": partial(A.apply, points)}
            yield from ratios(f"{make.__name__} on words, {points.format.upper()}", calls, effort)

    models = {
        "GaussianRandomProjection": GaussianRandomProjection(M, random_state=0),
        "SparseRandomProjection": SparseRandomProjection(M, dense_output=True, random_state=0),
        **{name: FastRandomProjection(M, method=name, random_state=0) for name in FAMILIES},
    }
    calls = {name: partial(_unchecked, model.fit(x), x) for name, model in models.items()}
    for record in ratios("estimators on word counts", calls, effort):
        yield {**record, "distortion": _worst_distortion(x, calls[record["name"]]())}


def _random_matrix(rows: int, columns: int, density: float) -> Any:
    return scipy.sparse.random(rows, columns, density, "csr", random_state=np.random.default_rng(0))


def _on_a_tall_matrix(effort: Effort) -> Iterator[Record]:
    m, n, columns = effort.choose((4000, 100000, 500), (4000, 100000, 500), (40, 1000, 5))
    A, X = fastjl.sketch(m, n, seed=0), _random_matrix(n, columns, 0.002)
    check_close("A @ X", (A @ X)[:, :3], A @ X[:, :3].toarray())
    for matrix in (X, X.tocsc()):
        calls: dict[str, Call] = {
            "SciPy's CountSketch": partial(scipy.linalg.clarkson_woodruff_transform, matrix, m, 0),
            "sketch": partial(A.matmat, matrix),
        }
        yield from ratios(f"{n} x {columns}, 0.2% full, {matrix.format.upper()}", calls, effort)


def routes(A: fastjl.Operator, x: Any) -> dict[str, Call]:
    """Each writes to the same array, and checks nothing."""
    backend: Any = cpu.backend()
    linear: Any = A._map
    out = np.empty((x.shape[0], A.shape[0]), x.dtype)
    native = backend.engines[x.dtype], linear.table, backend.dense_entries
    return {
        "chosen": partial(backend.for_arrays(partial(linear.plan, backend, adjoint=False)), x, out),
        "by entries": partial(native_sparse_input.multiply, *native, x, out),
        "made dense": partial(
            backend.for_arrays(partial(DenseMap.plan, linear, backend, adjoint=False)), x, out
        ),
    }


def at_every_density(effort: Effort) -> Iterator[Record]:
    rows, n = effort.choose((500, 2**15), (100, 2**15), (3, 2**12))
    for density in effort.choose([0.001, 0.01, 0.03, 0.1, 0.3, 1], [0.01, 0.3], [0.1]):
        x = _random_matrix(rows, n, density)
        for name, make in FAMILIES.items():
            for m in effort.choose([M, 2048], [M], [16]):
                case = f"{name}, m = {m}, {density:.1%} full"
                yield from ratios(case, routes(make(m, n, seed=0), x), effort)


def measure(effort: Effort) -> Iterator[Record]:
    yield from _on_text(effort)
    yield from _on_a_tall_matrix(effort)
