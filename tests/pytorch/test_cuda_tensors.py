"""CUDA tensors: their devices, streams, memory and graphs."""

import gc
import textwrap

import numpy as np
import pytest
import torch

import fastjl
from fastjl.torch import GradientProjector, Projection
from tests.cuda.test_capture import REFUSED
from tests.factories import FACTORIES, over
from tests.on_hardware import MOST_SECONDS
from tests.support import assert_close, normal, run_python

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")
# The first runs on addresses alone, and the second on CuPy's views of the tensors.
both_routes = pytest.mark.parametrize("factor", [None, 2], ids=["plain", "scaled"])


def sors(m, n, factor=None):
    A = fastjl.sors(m, n, seed=0)
    return A if factor is None else factor * A


def run_with_torch(cuda, code, **environment):
    """In a new interpreter, which has `cupy`, `torch` and `cuda` as the test has them."""
    # On hardware it shows where it hangs, before the test's own time is up.
    watch = (
        f"import faulthandler; faulthandler.dump_traceback_later({MOST_SECONDS - 10}, exit=True)"
    )
    lines = [
        "" if cuda.is_virtual else watch,
        cuda.prelude,
        "torch = virtual_gpu.install_with_torch()" if cuda.is_virtual else "import torch",
        "import numpy as np, fastjl, fastjl.torch",
        "from tests.pytorch.devices import TensorDevice",
        "from tests.support import assert_close",
        f"cuda = TensorDevice({cuda.name!r})",
        textwrap.dedent(code),
    ]
    return run_python("\n".join(lines), **environment)


@both_routes
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_on_a_side_stream(factor, dtype, cuda):
    A, X = sors(8, 40, factor), torch.from_numpy(normal((3, 40))).to(dtype)
    for _ in range(2):
        with torch.cuda.stream(torch.cuda.Stream()):
            result = A.apply(X.to(cuda.place))
            assert_close(cuda.get(result), A.apply(X.double().numpy()))


@both_routes
def test_gradients(factor, cuda):
    A, X, Y = sors(8, 40, factor), normal((3, 40)), normal((3, 8))
    x = cuda.put(X).requires_grad_()
    parts = [cuda.put(X[:, :30].reshape(3, 5, 6)).requires_grad_(), cuda.put(X[:, 30:])]
    (whole,) = torch.autograd.grad(A.apply(x), x, cuda.put(Y))
    (of_part,) = torch.autograd.grad(A.apply_parts(parts), parts[0], cuda.put(Y))
    assert_close(cuda.get(whole), Y @ A.to_dense())
    assert_close(cuda.get(of_part).reshape(3, 30), Y @ A.to_dense()[:, :30])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_parts_of_mixed_types_and_a_16_bit_result(dtype, cuda):
    A, X = fastjl.sketch(64, 5000, seed=0), torch.from_numpy(normal((3, 5000))).to(dtype)
    x, expected = X.to(cuda.place), A.apply(X.double().numpy())
    parts = {"weight": x[:, :4990].unflatten(1, (10, 499)), "bias": x[:, 4990:].float()}
    assert_close(cuda.get(A.apply_parts(parts)), expected)
    projected = GradientProjector(5000, 64).project(parts, model_id=0)
    assert_close(cuda.get(projected), 8 * expected)
    assert torch.equal(Projection(A)(x).cpu(), A.apply(x).cpu().to(dtype))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_rotation_rounds_its_own_result(dtype, cuda):
    Q, x = fastjl.rotation(768, seed=0), torch.from_numpy(normal((3, 768))).to(dtype).cuda()
    expected = Q.apply(x).cpu().to(dtype)
    with cuda.recording() as record:
        results = Q.apply(x, dtype=dtype), Projection(Q)(x), Q.apply(x, out=x)
    assert [launch.kernel for launch in record.launches] == ["rotate_chunks"] * 3
    assert all(torch.equal(result.cpu(), expected) for result in results)


@pytest.mark.gpu
@pytest.mark.hardware_only
def test_sparse_tensors_and_gradcheck_which_need_torchs_own_kernels():
    A, x = fastjl.sketch(8, 40, seed=0), torch.randn(3, 40, device="cuda")
    assert_close(A.apply(x.to_sparse()).cpu().numpy(), A.apply(x.cpu().double().numpy()))
    assert torch.autograd.gradcheck(A.apply, x.double().requires_grad_())


@both_routes
def test_a_call_uses_torchs_stream_and_restores_the_callers(factor, cuda, cupy):
    A, index = sors(4, 8, factor), cuda.other_index
    x, torchs = torch.ones(8).to(f"cuda:{index}"), torch.cuda.Stream(index)
    torch.cuda.synchronize(index)
    with cupy.cuda.Device(index):
        (callers := cupy.cuda.Stream()).use()
    try:
        with torch.cuda.stream(torchs), torch.cuda.device(0), cuda.recording() as record:
            results = [A.apply(x), A.apply(x)]
            assert (cupy.cuda.Device().id, cupy.cuda.get_current_stream(index)) == (0, callers)
        places = {(each.device, each.stream) for each in record.launches}
        assert places == {(index, torchs.cuda_stream)}
        torchs.synchronize()
        assert_close(results[1].cpu().numpy(), A @ np.ones(8))
    finally:
        with cupy.cuda.Device(index):
            cupy.cuda.Stream.null.use()


def test_a_second_gpu_before_the_first_was_used(cuda):
    """torch then knows GPU 0 as current while CUDA does not, so as not to make a context there."""
    cuda.need_two_gpus()
    run_with_torch(
        cuda,
        """
        x = torch.randn(3, 40)
        for A in (fastjl.sors(8, 40, seed=0), 2 * fastjl.sors(8, 40, seed=0)):
            for _ in range(2):
                result = A.apply(x.to("cuda:1"))
                assert result.device.index == 1 and torch.cuda.current_device() == 0
                assert_close(result.cpu().numpy(), A.apply(x.numpy()))
        assert not torch._C._cuda_hasPrimaryContext(0)
    """,
    )


def test_cupys_per_thread_default_stream_is_not_torchs(cuda):
    code = """
        x = torch.randn(3, 40)
        with cuda.recording() as record:
            for A in (fastjl.sors(8, 40, seed=0), 2 * fastjl.sors(8, 40, seed=0)):
                assert_close(A.apply(x.cuda()).cpu().numpy(), A.apply(x.numpy()))
        assert {launch.stream for launch in record.launches} <= {0, 1}  # both are the legacy stream
    """
    run_with_torch(cuda, code, CUPY_CUDA_PER_THREAD_DEFAULT_STREAM="1")


@both_routes
def test_work_arrays_are_torchs_and_tables_are_not(factor, cuda, cupy):
    A, x = sors(256, 100_000, factor), cuda.put(normal(100_000, "f"))
    out, before = cuda.put(np.zeros(256, "f")), torch.cuda.memory_allocated()
    A.apply(x, out=out)
    assert torch.cuda.memory_allocated() == before
    torch.cuda.reset_peak_memory_stats()
    with cupy.cuda.using_allocator(lambda size: pytest.fail("a work array came from CuPy")):
        A.apply(x, out=out)
    assert torch.cuda.max_memory_allocated() > before
    assert_close(cuda.get(out), A @ cuda.get(x).astype(float))


@both_routes
def test_running_out_of_memory_raises_torchs_error(factor, cuda):
    B, one = sors(1, 2**19), torch.ones(1).cuda()
    A, x = sors(1, 2**19, factor) @ B.T, one.expand(64, 1)  # 128 MB lie between the factors
    torch.cuda.empty_cache()
    room = torch.cuda.memory_reserved() + 2**26
    torch.cuda.set_per_process_memory_fraction(room / torch.cuda.mem_get_info()[1])
    try:
        with pytest.raises(torch.OutOfMemoryError, match="Tried to allocate"):
            A.apply(x)
        assert_close(cuda.get(A.apply(x[:1])), A.apply(np.ones((1, 1))))
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)


def test_no_room_for_tables_raises_torchs_error(cuda):
    x = torch.ones(1).cuda().expand(2**44)
    with pytest.raises(torch.OutOfMemoryError, match="an operator's tables"):
        fastjl.sketch(8, 2**44, seed=0).apply(x)  # they would take terabytes


def test_free_memory_gives_the_tables_back_to_the_device(cuda):
    code = """
        pool = cupy.get_default_memory_pool()
        cupy.cuda.set_allocator(pool.malloc)  # the virtual GPU's never shrinks
        projector, x = fastjl.torch.GradientProjector(10**6, 512), torch.ones(1, 10**6).cuda()
        projector.project(x, model_id=0)
        assert pool.total_bytes() > 10**6 // 4 and torch.cuda.memory_reserved()
        projector.free_memory()
        assert pool.total_bytes() == 0
    """
    run_with_torch(cuda, code)


def replayed(cuda, call, shape):
    """The result of a graph of `call` on new input, and that input."""
    x = cuda.put(np.zeros(shape, "f"))
    call(x)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        result = call(x)
    del call
    gc.collect()
    bystanders = [torch.zeros(64 << size, device=cuda.place) for size in range(12)]
    x.copy_(torch.from_numpy(X := normal(shape, "f")))
    graph.replay()
    assert not any(cuda.get(tensor).any() for tensor in bystanders)
    return cuda.get(result), X


@over([factory for factory in FACTORIES if factory.name not in REFUSED])
def test_torchs_own_graph_capture(factory, cuda, monkeypatch):
    monkeypatch.setattr(gc, "collect", lambda: None)  # it would take most of the time
    A, matrix = factory.make()
    result, X = replayed(cuda, A.apply, (6, 300))
    assert_close(result, X @ matrix.T)


@both_routes
@pytest.mark.parametrize("in_parts", [False, True])
def test_a_graph_outlives_its_operator(factor, in_parts, cuda):
    def call_of(A):
        return (lambda x: A.apply_parts(x.split([60_000, 40_000], 1))) if in_parts else A.apply

    result, X = replayed(cuda, call_of(sors(256, 100_000, factor)), (4, 100_000))
    assert_close(result, sors(256, 100_000, factor).apply(X.astype(float)))


@over(FACTORIES)
def test_what_cannot_be_captured_is_marked_for_the_compiler(factory, cuda):
    from torch.fx.experimental.proxy_tensor import make_fx

    A, x = factory.make()[0], cuda.put(normal((3, 300), "f"))
    graph = make_fx(lambda x: (A.H.apply(A.apply(x)), A.apply_parts([x])), tracing_mode="fake")(
        x
    ).graph
    ours = [node.target for node in graph.nodes if str(node.target).startswith("fastjl")]
    marked = [torch.Tag.cudagraph_unsafe in operation.tags for operation in ours]
    assert marked == [factory.name in REFUSED] * 3


@pytest.mark.slow
def test_reduce_overhead_replays_what_it_can_and_runs_the_rest(cuda, tmp_path):
    code = """
        from unittest import mock
        Graph, replay = torch.cuda.CUDAGraph, torch.cuda.CUDAGraph.replay
        E, G = fastjl.block_sors(32, 3000, seed=0), fastjl.gaussian(16, 32, seed=0)
        F = fastjl.partial_circulant(64, 3000, seed=0)  # through cuFFT
        for function, is_replayed in [(lambda x: G.apply(E.apply(x)), True), (F.apply, False)]:
            compiled = torch.compile(function, mode="reduce-overhead", fullgraph=True)
            for _ in range(4):
                x = torch.randn(8, 3000)
                with mock.patch.object(Graph, "replay", autospec=True, side_effect=replay) as spy:
                    assert_close(compiled(x.cuda()).cpu().numpy(), function(x.double().numpy()))
            assert spy.call_count == is_replayed
    """
    run_with_torch(
        cuda, code, TORCHINDUCTOR_CACHE_DIR=str(tmp_path), TORCHINDUCTOR_COMPILE_THREADS="1"
    )
