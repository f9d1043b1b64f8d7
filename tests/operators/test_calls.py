"""A call is prepared once, kept in a bounded cache, and found again by all that it depends on."""

import gc
import weakref
from collections import Counter

import numpy as np
import pytest

import fastjl
from fastjl.backends import backend_for, cpu
from fastjl.operators import batching
from fastjl.operators.calls import MOST_CALLS
from tests.operators.test_parts import SHAPES, cut
from tests.support import assert_close, normal

OPERATORS = {
    "hadamard": lambda m, n: fastjl.sors(m, n, seed=0),
    "dft": lambda m, n: fastjl.sors(m, n, basis="dft", seed=0),
    "sketch": lambda m, n: fastjl.sketch(m, n, seed=0),
    "E = BC": lambda m, n: fastjl.block_sors(m, n, seed=0),
    "scaled": lambda m, n: 2 * fastjl.sors(m, n, seed=0),
}
some_operators = pytest.mark.parametrize("make", OPERATORS.values(), ids=OPERATORS)


@some_operators
def test_calls_that_differ_in_one_thing_are_kept_apart(make, device):
    A, X = make(32, 256), normal((256, 260), "f")
    matrix, square, x = A.to_dense(), X[:, :256], device.put(X)
    for _ in range(2):
        for view in (lambda x: x[0, :256], lambda x: x[0, 1:257], lambda x: x[:9, 4:]):
            assert_close(device.get(A.apply(view(x))), view(X) @ matrix.T)
        assert_close(device.get(A.apply(x[:, :256], 0)), matrix @ square)
        assert_close(device.get(A.apply(x[:, :256], 1)), square @ matrix.T)
        assert_close(device.get(A.matvec(x[:, :256])), square @ matrix.T)
        A.apply(x[:, :9], 0)  # which `matvec` must not mistake for its own
        assert_close(device.get(A.apply(x[:, :256].T, 1)), square.T @ matrix.T)
        assert_close(device.get(A.apply(x[0, 4:].view("i"))), matrix @ X[0, 4:].view("i"))
        precise = device.get(A.apply(x[0, :256], dtype="d"))
        assert precise.real.dtype == "d"
        assert_close(precise, matrix @ X[0, :256])
    for axis in (True, 1.0, None):
        with pytest.raises(TypeError, match="must be an integer"):
            A.apply(x[:, :256], axis)
    with pytest.raises(ValueError, match=r"expected \(256,\) or \(256, 1\)"):
        A.matvec(x[:, :9])


@some_operators
def test_a_repeated_call_checks_nothing_again(make, device, monkeypatch):
    A, X, checked = make(20, 300), normal((3, 300), "f"), Counter()
    x, parts = device.put(X), [device.put(part) for part in cut(X, SHAPES)]
    y, working_dtype = A.apply(x), batching.working_dtype
    calls = [
        lambda: A.matvec(x[0]),
        lambda: A.apply(x, out=y),
        lambda: A.apply(x, dtype="d"),
        lambda: A.H.apply(y),
        lambda: A.apply_parts([part.copy() for part in parts]),
        lambda: fastjl.fwht(x[:, :256]),
    ]
    first = [device.get(call()).copy() for call in calls]

    def counted(*arguments):
        checked["calls"] += 1
        return working_dtype(*arguments)

    monkeypatch.setattr(batching, "working_dtype", counted)
    assert all(np.array_equal(device.get(call()), r) for call, r in zip(calls, first, strict=True))
    assert not checked
    A.apply(x[:2])
    assert checked


@pytest.mark.parametrize("step", [1, -1])
def test_a_repeated_call_still_finds_an_overlap(step, device):
    A, X = fastjl.sors(4096, 4096, seed=0), normal((40, 4096), "f")
    for start in (0, 80, 0, 20, 40, 60):
        room = device.put(np.tile(X, (3, 1)))
        out = room[start : start + 40]
        assert A.apply(room[40:80][::step], out=out) is out
        assert_close(device.get(out), A.apply(X[::step]))


def test_a_repeated_call_on_parts_still_finds_an_overlap(device):
    A, X = fastjl.sors(4096, 8192, seed=0), normal((40, 8192), "f")
    for start in (0, 60):
        room = device.put(np.tile(X[:, 4096:], (3, 1)))
        parts, out = [device.put(X[:, :4096]), room[40:80]], room[start : start + 40]
        assert_close(device.get(A.apply_parts(parts, out=out)), A.apply(X))


def test_a_repeated_call_still_refuses_a_wrong_out(kernel):
    A, x, out = fastjl.sors(4, 8, seed=0), np.ones(8), np.zeros(4)
    A.apply(x, out=out)
    out.flags.writeable = False
    with pytest.raises(ValueError, match="read-only"):
        A.apply(x, out=out)
    for wrong in (np.ma.zeros(4), [0.0] * 4):
        with pytest.raises(TypeError, match="out must be"):
            A.apply(x, out=wrong)


def test_the_cache_is_bounded(device):
    A, x = fastjl.sors(8, 64, seed=0), device.put(np.ones((100, 64)))
    for count in range(1, 100):
        A.H.apply(A.apply(x[:count]))
    assert len(A._calls) == len(A.H._calls) == MOST_CALLS


@pytest.mark.parametrize("basis", ["hadamard", "dct"])
def test_an_operator_and_its_tables_go_without_a_garbage_collection(basis, device):
    A, X = fastjl.block_sors(4, 300, m1=4, basis=basis, seed=0).C, normal((3, 300), "f")
    A.H.apply(A.apply(device.put(X)))
    A.apply_parts([device.put(part) for part in cut(X, SHAPES)])
    gc.disable()
    try:
        linear, table = weakref.ref(A._map), weakref.ref(A._map.table)
        del A
        assert (linear(), table()) == (None, None)
    finally:
        gc.enable()


def test_a_call_follows_the_choice_of_cpu_kernel(monkeypatch):
    A, x = fastjl.sors(4, 8, seed=0), np.ones(8)
    for name in cpu.usable_kernels():
        monkeypatch.setattr(cpu, "chosen", cpu.named(name))
        A.matvec(x)
    assert [call.backend.name for call in A._calls.values()] == cpu.usable_kernels()


@pytest.mark.parametrize(
    "make",
    [
        lambda A: 2 * A + A,
        lambda A: fastjl.with_random_signs(A, seed=0).H.H,
        lambda A: fastjl.sors(*A.shape, rounds=3, seed=0),
        lambda A: fastjl.hashed(A, 8, seed=0),
    ],
)
def test_these_run_on_addresses_alone(make):
    A = make(fastjl.sketch(20, 300, seed=0))
    A.H.apply(A.apply(np.ones(300)))
    assert not any(call.uses_arrays for call in (*A._calls.values(), *A.H._calls.values()))


@pytest.mark.parametrize(
    "make", [lambda: fastjl.rotation(64, seed=0), lambda: fastjl.sketch(64, 64, seed=0)]
)
def test_a_read_only_input_is_not_its_own_result(make):
    A, x = make(), np.ones(64)
    A.apply(x, out=x)
    x.flags.writeable = False
    with pytest.raises(ValueError, match="read-only"):
        A.apply(x, out=x)


def test_chunks_of_rows_are_planned_for_their_own_alignment(device, monkeypatch):
    X = normal((5, 1025), "f")
    x, A = device.put(X)[:, :1024], 2 * fastjl.sors(512, 1024, seed=0)
    monkeypatch.setattr(backend_for(x), "chunk_elements", 512)
    assert_close(device.get(A.apply(x)), X[:, :1024] @ A.to_dense().T)
