"""`apply_parts` gives the result of the joined array, without making it."""

import ml_dtypes
import numpy as np
import pytest
import scipy.sparse

import fastjl
from fastjl import _native
from fastjl.backends.common import tables
from fastjl.streams import Stream
from tests.factories import every_operator
from tests.support import assert_close, normal, peak_growth

SHAPES = [(3, 7), (), (0, 4), (2, 5, 10), (178,)]  # 300 numbers


def cut(X, shapes):
    edges = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    pieces = zip(np.split(X, edges[:-1], axis=1), shapes, strict=True)
    return [piece.reshape(len(X), *shape).copy() for piece, shape in pieces]


@every_operator
@pytest.mark.many_variants
def test_every_operator(factory, device):
    A, matrix = factory.make()
    for dtype in "fD":
        X = normal((3, 300), dtype)
        parts = {str(i): device.put(part) for i, part in enumerate(cut(X, SHAPES))}
        result = device.get(A.apply_parts(parts))
        assert result.dtype == A.apply(X).dtype
        assert_close(result, X @ matrix.T)


@pytest.mark.parametrize("make", [fastjl.sketch, fastjl.sors])
@pytest.mark.parametrize(("m", "start"), [(3, 0), (300, 0), (1024, 777), (5000, 0)])
def test_native_kernels_give_the_bits_of_the_joined_array(make, m, start, kernel):
    lengths = [1, 5, 70_001, 4096, 3, 3, 1, 300_000, 8192, 9, 40_000]
    for dtype in ("f", "d", ml_dtypes.bfloat16):
        X = normal((2, sum(lengths))).astype(dtype)
        A = make(m, start + X.shape[1], seed=0).columns(start, start + X.shape[1])
        result = A.apply_parts(cut(X, [(length,) for length in lengths]))
        assert_close(result, A.apply(X))
        assert kernel.name == "numpy" or np.array_equal(result, A.apply(X))


@pytest.mark.parametrize("make", [fastjl.sketch, fastjl.sors, fastjl.block_sors, fastjl.gaussian])
def test_parts_of_any_layout_and_type(make, kernel):
    A, X = make(20, 9000, seed=0), np.round(9 * abs(normal((4, 9000), "f")))
    a, b, c, d, e = cut(X, [(30, 100), (2000,), (10, 10), (3000,), (900,)])
    parts = [
        np.ascontiguousarray(a.swapaxes(1, 2)).swapaxes(1, 2),
        np.repeat(b.astype(">f2"), 2, axis=0)[::2],
        c.astype(ml_dtypes.bfloat16, order="F"),
        scipy.sparse.coo_array(d),
        e.astype("B"),
    ]
    result = A.apply_parts(parts)
    assert result.dtype == np.float32
    assert_close(result, X @ A.to_dense().T)


def test_dtype_and_out(device):
    A, X = fastjl.sketch(20, 300, seed=0), normal((3, 300), "f")
    parts, expected = [device.put(part) for part in cut(X, SHAPES)], X @ A.to_dense().T
    assert_close(device.get(A.apply_parts(parts, dtype="d")), expected)
    rounded = device.get(A.apply_parts(parts, out=device.xp.empty((3, 20), "e")))
    assert np.array_equal(rounded, device.get(A.apply_parts(parts)).astype("e"))
    assert A.apply_parts([part[:0] for part in parts]).shape == (0, 20)
    out = parts[-1][:, 5:25]
    assert A.apply_parts(parts, out=out) is out
    assert_close(device.get(out), expected)


@pytest.mark.parametrize("make", [fastjl.sketch, fastjl.sors, fastjl.block_sors, fastjl.rademacher])
def test_a_repeated_call_builds_no_tables(make, kernel, monkeypatch):
    A, parts = make(20, 300, seed=0), cut(normal((3, 300), "f"), SHAPES)
    parts[0] = np.asfortranarray(parts[0])
    first = A.apply_parts(parts)
    monkeypatch.delattr(Stream, "words")
    monkeypatch.delattr(Stream, "identity")
    assert np.array_equal(A.apply_parts(parts), first)


def test_a_matrix_too_large_to_store_is_not_stored_in_parts(monkeypatch):
    monkeypatch.setattr(tables, "STORED_ENTRIES", 4000)
    monkeypatch.setattr(tables, "TILE_ENTRIES", 4000)
    A, X = fastjl.gaussian(20, 300, seed=0), normal((3, 300))
    assert_close(A.apply_parts(cut(X, SHAPES)), A.apply(X))
    assert not A._map.table._forms["columns in use"]


@pytest.mark.parametrize("name", ["sketch", "sors"])
def test_extra_memory_on_a_transformers_layers(name):
    setup = f"""
        import math
        block = [256, 256, 256 * 768, 768, 256**2, 256, 256, 256, 256 * 1024, 1024, 1024 * 256, 256]
        lengths = [50257 * 256, *block * 25]
        parts = [np.ones((8, length), "e") for length in lengths]
        fastjl.set_num_threads(2)
        A = fastjl.{name}(8192, sum(lengths), seed=0)
    """
    assert peak_growth(setup, "A.apply_parts(parts)") < 0.05 * 2 * 8 * 32_600_000


@pytest.mark.parametrize(
    ("parts", "error", "message"),
    [
        (np.ones((2, 10)), TypeError, "one array goes to apply"),
        (None, TypeError, "sequence or a dict"),
        ([], ValueError, "0 parts hold 0 numbers per point; expected 10"),
        ([np.ones((2, 9))], ValueError, "hold 9 numbers per point; expected 10"),
        ({"w": np.ones((2, 9)), "b": np.ones(3)}, ValueError, r"part 'b' has shape \(3,\)"),
        ({"w": np.ones((2, 10)), "b": None}, TypeError, "part 'b' is a NoneType"),
        ({"layer": {"w": np.ones((2, 10))}}, TypeError, "part 'layer' is a dict"),
        ([np.ones((2, 9)), 1.0], ValueError, "part 1 is a scalar"),
        ([np.full((2, 10), "a")], TypeError, "a string array"),
    ],
)
def test_refusals(parts, error, message):
    with pytest.raises(error, match=message):
        fastjl.sketch(4, 10).apply_parts(parts)


def test_a_dict_is_sent_to_apply_parts():
    with pytest.raises(TypeError, match=r"go to Operator\.apply_parts"):
        fastjl.sketch(4, 10).apply({"w": np.ones((2, 10))})


def test_parts_on_different_devices(cuda):
    with pytest.raises(ValueError, match="different devices"):
        fastjl.sketch(4, 10).apply_parts([cuda.put(np.ones((2, 5))), np.ones((2, 5))])


@pytest.mark.parametrize("widths", [(), (4,), (4, 5), (0, 8), (4, 2**63 - 1)])
def test_the_extension_checks_its_parts(widths):
    engine, rows, signs = _native.Engine("baseline", 4), np.array([0, 5]), np.zeros(8, np.uint8)
    plan = _native.SampledTransform(engine, "hadamard", 8, 0, 8, rows, signs, 1.0)
    *parts, out = (_native.Layout(1, width, 0, 4, 4, "f") for width in (*widths, 2))
    with pytest.raises(ValueError, match="fill the columns"):
        plan.prepare_parts(parts, out)


@pytest.mark.parametrize("basis", ["hadamard", "dct", "dft"])
@pytest.mark.parametrize(
    "make", [fastjl.sors, lambda m, n, **more: fastjl.block_sors(m, n, **more).C]
)
def test_an_operator_of_one_entry(make, basis, device):
    A, X = make(1, 1, basis=basis, seed=0), normal((3, 1), "f")
    assert_close(device.get(A.apply_parts([device.put(X)])), X @ A.to_dense().T)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia", "lil", "dok"])
@pytest.mark.parametrize("kind", [scipy.sparse.coo_array, scipy.sparse.coo_matrix])
def test_every_sparse_format_that_apply_takes(layout, kind):
    A, X = fastjl.sketch(4, 10, seed=0), normal((3, 10))
    first, last = (kind(part).asformat(layout) for part in (X[:, :3], X[:, 7:]))
    for parts in ([first, X[:, 3:7], last], [X[:, :7], last]):
        assert_close(A.apply_parts(parts), A.apply(X))
