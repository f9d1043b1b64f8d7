"""Every call is safe to capture in a CUDA graph, or refuses to be."""

import gc
from functools import partial

import numpy as np
import pytest
import scipy.sparse

import fastjl
from fastjl.backends import backend_for
from tests.factories import BASES, FACTORIES, over
from tests.support import assert_close, normal

GLOBAL, RELAXED = 0, 2  # torch's capture mode, and CuPy's
# These use cuFFT.
REFUSED = {
    *("sors-dft-rounds-2", "partial_circulant", "random_convolution", "block_diagonal"),
    "blockwise",
    "with_random_signs-operators",  # an exact DCT whose length has few factors of 2
}


def forget_kernels(cuda, monkeypatch):
    """Returns the kernels that are loaded from now on, whatever earlier tests have loaded."""
    monkeypatch.setattr(backend_for(cuda.xp.empty(0)).launch, "_compiled", loaded := {})
    return loaded


def captured(cupy, call, mode=GLOBAL, stream=None):
    """The graph, its stream, and the call's result. By default the stream is a new one."""
    cupy.cuda.Device().synchronize()
    with stream or cupy.cuda.Stream(non_blocking=True) as stream:
        stream.begin_capture(mode)
        try:
            result = call()
        finally:
            graph = stream.end_capture()
    return graph, stream, result


def check_replays(cupy, graph, stream, x, out, reference):
    """Replays on new input, among new arrays that take whatever memory is free."""
    with stream:
        bystanders = [cupy.zeros(64 << size % 12, "f") for size in range(64)]
        for seed in (1, 2):
            X = normal(x.shape, x.dtype, seed)
            x.set(X)
            graph.launch(stream)
            assert_close(out.get(), reference(X))
        assert not any(array.get().any() for array in bystanders)


def check_capture(cuda, operator, count, dtype="f", **options):
    x = cuda.put(normal((count, operator.shape[1]), dtype))
    out = operator.apply(x)
    graph, stream, _ = captured(cuda.xp, lambda: operator.apply(x, out=out), **options)
    check_replays(cuda.xp, graph, stream, x, out, operator.apply)


@over([factory for factory in FACTORIES if factory.name not in REFUSED])
def test_both_directions_replay(factory, cuda):
    A, _ = factory.make()
    for dtype in "fD":
        check_capture(cuda, A, 3, dtype)
        check_capture(cuda, A.H, 3, dtype)


@over([factory for factory in FACTORIES if factory.name not in REFUSED])
@pytest.mark.parametrize("count", [1, 9])
def test_the_call_before_loads_every_kernel(factory, count, cuda, monkeypatch):
    A, loaded = factory.make()[0], forget_kernels(cuda, monkeypatch)
    for operator in (A, A.H):
        x = cuda.put(normal((count, operator.shape[1]), "f"))
        out = operator.apply(x)
        before = set(loaded)
        captured(cuda.xp, partial(operator.apply, x, out=out), RELAXED)
        assert set(loaded) == before


@over([factory for factory in FACTORIES if factory.name in REFUSED])
def test_library_calls_are_refused_and_leave_the_capture_valid(factory, cuda):
    A, _ = factory.make()
    for operator in (A, A.H):
        x = cuda.put(normal((3, operator.shape[1]), "f"))
        out = operator.apply(x)
        expected = out.get()
        with pytest.raises(RuntimeError, match="CUDA graph: it uses cuFFT"):
            captured(cuda.xp, lambda: operator.apply(x, out=out))  # noqa: B023
        assert np.array_equal(operator.apply(x).get(), expected)


@pytest.mark.large_devices
@pytest.mark.parametrize("basis", BASES)
def test_partial_sums_on_the_stream_of_the_first_call(basis, cuda):
    with cuda.xp.cuda.Stream(non_blocking=True) as stream:
        A = fastjl.sors(256, 100_000, basis=basis, seed=0)
        check_capture(cuda, A, 4, mode=RELAXED, stream=stream)


def test_many_rows_of_a_hadamard_transform(cuda):
    A = fastjl.sors(5000, 20_000, seed=0)
    check_capture(cuda, A, 2)
    check_capture(cuda, A.H, 2)


def test_a_strided_out_and_a_larger_batch_than_the_first(cuda):
    A, x = fastjl.sors(40, 30_000, seed=0), cuda.put(normal((5, 30_000), "f"))
    out = cuda.xp.empty((40, 5), "f").T
    A.apply(x[:2], out=out[:2])
    graph, stream, _ = captured(cuda.xp, lambda: A.apply(x, out=out))
    check_replays(cuda.xp, graph, stream, x, out, A.apply)


def test_the_graph_outlives_its_operator_and_intermediate_results(cuda):
    def chain(A, points):
        return fastjl.fwht(A.H.apply(A.apply(points))[:, :8192])

    def record(A):
        chain(A, x)
        return captured(cuda.xp, lambda: chain(A, x), RELAXED)

    x, make = cuda.put(normal((2, 9000), "f")), partial(fastjl.sors, 300, 9000, seed=0)
    graph, stream, out = record(make())
    gc.collect()
    check_replays(cuda.xp, graph, stream, x, out, partial(chain, make()))


def test_what_cannot_be_captured_says_why(cuda):
    import cupyx.scipy.sparse
    from cupyx.scipy.sparse.linalg import LinearOperator

    A, x, out = fastjl.sors(4, 10, seed=0), cuda.put(np.ones((2, 10))), cuda.xp.empty((2, 4))
    with pytest.raises(RuntimeError, match="make the same call once before"):
        captured(cuda.xp, lambda: A.apply(x, out=out))
    A.apply(x)
    sparse = cupyx.scipy.sparse.csr_matrix(scipy.sparse.csr_matrix(np.ones((2, 10))))
    with pytest.raises(RuntimeError, match="it uses cuSPARSE"):
        captured(cuda.xp, lambda: A.apply(sparse, out=out))
    foreign = fastjl.hashed(LinearOperator((10, 10), matvec=lambda v: v, dtype=float), 4, seed=0)
    foreign.apply(x)
    with pytest.raises(RuntimeError, match="another library's operator"):
        captured(cuda.xp, lambda: foreign.apply(x, out=out))


def test_a_new_result_in_torchs_mode_asks_for_out(cuda):
    A, x = fastjl.sors(4, 10, seed=0), cuda.put(np.ones(10))
    A.apply(x)
    empty_pool = cuda.xp.cuda.MemoryPool()  # a new stream may inherit an old one's free memory
    # The pool's cudaMalloc also spoils the capture.
    with (
        cuda.xp.cuda.using_allocator(empty_pool.malloc),
        pytest.raises(RuntimeError, match="Invalidated") as ended,
    ):
        captured(cuda.xp, lambda: A.apply(x))
    assert "pass out=" in str(ended.value.__context__)


def test_a_kernel_that_torchs_mode_cannot_load_is_named(virtual, monkeypatch):
    forget_kernels(virtual, monkeypatch)
    A, x = fastjl.sketch(4, 10, seed=0), virtual.put(np.ones(10, "f"))
    out, halves = A.apply(x), virtual.put(np.ones(10, "e"))
    virtual.xp.clear_memo()  # CuPy's own modules
    with pytest.raises(RuntimeError, match="Invalidated") as ended:
        captured(virtual.xp, lambda: A.apply(halves, out=out))
    assert "sketch_short is not loaded yet; make the same call" in str(ended.value.__context__)
