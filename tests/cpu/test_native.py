"""No argument from Python can make the extension reach outside its arrays."""

import re
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastjl import _native
from fastjl.backends.common.forms import form_of
from fastjl.backends.cpu.native import layout_of
from tests.support import ROOT

ENGINES = [_native.Engine(name, size) for name in _native.usable_kernels() for size in (4, 8)]
ROWS, SIGNS = np.array([0, 5]), np.zeros(8, np.uint8)
SOURCES = np.arange(16, dtype=np.uint16)
EXTREMES = st.sampled_from([-(2**63), -1, 0, 1, 2, 3, 8, 64, 2**31, 2**48, 2**62, 2**63 - 1, 2**64])
SHAPES = st.lists(st.sampled_from([0, 1, 2, 8, 17]), max_size=3)
ARRAYS = st.builds(np.ones, SHAPES, st.sampled_from([*"fdfdeBHiqQgFO", ">f4", "U2"]))
ANYTHING = (
    ARRAYS | ARRAYS.map(np.transpose) | ARRAYS.map(np.flip) | st.sampled_from([None, b"ab", 3])
)


def survives(function, *arguments):
    try:
        return function(*arguments)
    except (ValueError, TypeError, BufferError):
        return None


def run(prepare, x, out):
    """prepare(x's layout, out's layout), if they have any, and then its product."""
    if all(isinstance(each, np.ndarray) and each.ndim == 2 for each in (x, out)):
        prepare(layout_of(form_of(x)), layout_of(form_of(out))).run(
            x.ctypes.data, out.ctypes.data, 0, None
        )


@settings(max_examples=500)
@given(st.sampled_from(ENGINES), ANYTHING, ANYTHING, ANYTHING, st.booleans(), EXTREMES)
def test_any_arrays(engine, a, b, c, flag, number):
    survives(run, lambda x, out: engine.prepare_fwht(x, out, 1.0), a, b)
    survives(run, lambda x, out: engine.prepare_matmul(x, c, out), a, b)
    survives(run, lambda x, out: engine.prepare_multiple(x, c, out, flag), a, b)
    survives(run, engine.prepare_copy, a, b)
    survives(engine.normals, 0, 0, 0, 0, number, 1.0, a)
    survives(_native.address_of, a)
    survives(engine.read_all, a)
    survives(_native.philox_blocks, 0, 0, 0, number, a, b)
    survives(_native.SampledTransform, engine, "dct", 8, 0, 8, a, b, 1.0)
    survives(_native.SketchTransform, engine, 16, 512, 0, number, a, b, 0, 0, 0, 0)
    survives(_native.SparseMatrix, engine, number, 1, a, b)
    plan = _native.SampledTransform(engine, "hadamard", 8, 0, 8, ROWS, SIGNS, 1.0)
    survives(run, lambda x, out: plan.prepare(x, out, flag), a, b)
    survives(_native.ShuffledHadamard, engine, number, 16, a, b, 1.0)
    shuffle = _native.ShuffledHadamard(engine, 8, 16, SOURCES, SIGNS[:2], 1.0)
    survives(run, shuffle.prepare, a, b)
    survives(run, partial(shuffle.prepare_then_sample, plan), a, b)
    if drawn := survives(_native.SparseMatrix, engine, 8, 2, number, 17, 0, 0, 0, 0):
        survives(run, lambda x, out: drawn.prepare(x, out, flag), a, b)
    assert np.array_equal(ROWS, [0, 5])


@settings(max_examples=500)
@given(st.sampled_from(["hadamard", "dct", "dft", "x"]), EXTREMES, EXTREMES, EXTREMES)
def test_any_geometry_is_refused_or_consistent(basis, size, start, stop):
    plan = survives(
        _native.SampledTransform, ENGINES[0], basis, size, start, stop, ROWS, SIGNS, 1.0
    )
    if plan is not None:
        assert 0 <= start < stop <= start + 64
        assert size > 5
        with pytest.raises(ValueError, match="expected shape"):
            run(
                lambda x, out: plan.prepare(x, out, False),
                np.ones((1, stop - start + 1)),
                np.ones((1, 2), "f"),
            )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lanes": 24}, "lanes must be"),
        ({"m": 0}, "members must list"),
        ({"m": 500}, "members must list"),
        ({"start": -1}, "columns must"),
        ({"stop": 2**62}, "columns must"),
        ({"sources": np.zeros(31, np.int32)}, "32, 64 or 128 sources"),
        ({"sources": np.full(32, 512, np.int32)}, "within a tile"),
        ({"members": np.full(512, 513, np.int32)}, "within a tile"),
    ],
)
def test_a_sketch_checks_its_tables(change, message):
    tables = {"sources": np.arange(0, 512, 16, np.int32), "members": np.arange(512, dtype=np.int32)}
    arguments = {"lanes": 16, "m": 256, "start": 0, "stop": 9, **tables, **change}
    with pytest.raises(ValueError, match=message):
        _native.SketchTransform(ENGINES[0], *arguments.values(), 0, 0, 0, 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"window": 8}, "powers of two"),
        ({"window": 32}, "powers of two"),
        ({"sources": np.zeros(24, np.uint16)}, "powers of two"),
        ({"inputs": 17}, "no more inputs"),
        ({"signs": SIGNS[:1]}, "a sign for each"),
        ({"sources": SOURCES + 1}, r"range\(window\)"),
    ],
)
def test_a_shuffle_checks_its_tables(change, message):
    arguments = {"inputs": 9, "window": 16, "sources": SOURCES, "signs": SIGNS[:2], **change}
    with pytest.raises(ValueError, match=message):
        _native.ShuffledHadamard(ENGINES[0], *arguments.values(), 1.0)


def test_two_rounds_must_match():
    shuffle = _native.ShuffledHadamard(ENGINES[0], 16, 16, SOURCES, SIGNS[:2], 1.0)
    for engine, basis, size in [(1, "hadamard", 16), (0, "dct", 16), (0, "hadamard", 32)]:
        plan = _native.SampledTransform(ENGINES[engine], basis, size, 0, 16, ROWS, SIGNS, 1.0)
        with pytest.raises(ValueError, match="both rounds"):
            run(
                partial(shuffle.prepare_then_sample, plan),
                np.ones((1, 16), "f"),
                np.ones((1, 2), "f"),
            )


@pytest.mark.parametrize(
    "sizes", [(4, 0, 0, 9), (4, 5, 0, 9), (2**31, 1, 0, 9), (4, 1, -1, 9), (4, 1, 0, 2**49)]
)
def test_drawn_entries_check_their_sizes(sizes):
    with pytest.raises(ValueError, match=r"width must|columns must"):
        _native.SparseMatrix(ENGINES[0], *sizes, 0, 0, 0, 0)


def test_tables_are_checked_and_copied():
    engine, indices, values = ENGINES[0], np.array([0, 1], np.int32), np.ones(2, "f")
    for rows, width in [(1, 1), (2, 0), (2, 3), (2**31, 1)]:
        with pytest.raises(ValueError, match=r"indices|width"):
            _native.SparseMatrix(engine, rows, width, indices, values)
    with pytest.raises(ValueError, match="fewer signs"):
        _native.SampledTransform(engine, "dct", 128, 0, 128, ROWS, SIGNS, 1.0)
    matrix, out = _native.SparseMatrix(engine, 2, 1, indices, values), np.empty(2, "f")
    indices[:] = 10**9
    run(lambda x, out: matrix.prepare(x, out, False), np.array([[3, 4]], "f"), out[None])
    assert out.tolist() == [3, 4]


@pytest.mark.filterwarnings("ignore:nanobind")
def test_an_uninitialised_object_is_refused():
    with pytest.raises(TypeError):
        _native.Engine.__new__(_native.Engine).read_all(np.ones(1, "f"))


def test_layouts_are_checked_when_a_product_is_prepared():
    engine, rows, signs = _native.Engine("baseline", 4), np.array([0, 5]), np.zeros(8, np.uint8)
    kernel = _native.SampledTransform(engine, "hadamard", 8, 0, 8, rows, signs, 1.0)
    long, short = _native.Layout(1, 8, 0, 4, 4, "f"), _native.Layout(1, 2, 0, 4, 4, "f")
    with pytest.raises(ValueError, match="expected shape"):
        kernel.prepare(long, short, True)
    with pytest.raises(TypeError, match="wrong element type"):
        kernel.prepare(long, _native.Layout(1, 2, 0, 8, 8, "d"), False)
    prepared, x, out = kernel.prepare(long, short, False), np.ones(8, "f"), np.empty(2, "f")
    del kernel  # which the product keeps alive
    prepared.run(x.ctypes.data, out.ctypes.data, 0, None)
    assert out.tolist() == [8, 0]
    with pytest.raises(ValueError, match="no memory"):
        prepared.run(0, out.ctypes.data, 0, None)


def test_only_the_simd_layer_names_an_instruction_set():
    specific = re.compile(
        r"__AVX|__SSE|__ARM|\b_mm\d*_|\b__m(mask|\d)|intrin\.h|vector_bytes [=<>]"
    )
    sources = (ROOT / "kernels" / "cpu").rglob("*.*")
    naming = {path.parent.name for path in sources if specific.search(path.read_text())}
    assert naming == {"simd"}
