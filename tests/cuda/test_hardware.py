"""What only a real GPU can show. `make test-gpu` runs these."""

import importlib

import numpy as np
import pytest

import fastjl
from tests.factories import BASES, every_operator
from tests.support import assert_close, normal

pytestmark = pytest.mark.gpu


@pytest.fixture
def cupy():
    return importlib.import_module("cupy")


@every_operator
def test_two_streams_share_a_fresh_operator(factory, cupy):
    A, matrix = factory.make()
    X = normal((500, 300), "f")
    x, results = cupy.asarray(X), []
    cupy.cuda.Device().synchronize()
    for stream in [cupy.cuda.Stream(non_blocking=True) for _ in range(2)] * 5:
        with stream:
            results.append(A.apply(x))
    cupy.cuda.Device().synchronize()
    assert_close(results[0].get(), X @ matrix.T)
    assert all(np.array_equal(result.get(), results[0].get()) for result in results)


@every_operator
def test_a_device_that_is_not_current(factory, cupy):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs two GPUs")
    A, matrix = factory.make()
    X = normal((5, 300))
    for index in (0, 1):
        with cupy.cuda.Device(index):
            x = cupy.asarray(X)
        with cupy.cuda.Device(1 - index):
            result = A.apply(x)
        assert result.device.id == index
        assert_close(result.get(), X @ matrix.T)


@pytest.mark.parametrize("basis", BASES)
def test_graph_capture(basis, cupy):
    A, X = fastjl.sors(256, 100000, basis=basis, seed=0), normal((4, 100000), "f")
    with cupy.cuda.Stream(non_blocking=True) as stream:
        x = cupy.zeros(X.shape, "f")
        out = A.apply(x)
        stream.begin_capture()
        A.apply(x, out=out)
        graph = stream.end_capture()
        x.set(X)
        graph.launch(stream)
        stream.synchronize()
    assert_close(out.get(), A.apply(X))


@pytest.mark.parametrize("n", [2**20, 2049 * 2**20])
def test_more_than_2_to_the_31_elements(n, cupy):
    flat, tail = cupy.zeros(2049 * 2**20, np.int8), (np.arange(1000) % 127).astype(np.int8)
    flat[-1000:] = cupy.asarray(tail)
    A = fastjl.sors(32, n, seed=0)
    assert_close(A.apply(flat.reshape(-1, n))[-1].get(), A.columns(n - 1000, n) @ tail)


def test_cupyx_solvers(cupy):
    linalg = importlib.import_module("cupyx.scipy.sparse.linalg")
    A, y = fastjl.sors(20, 100, seed=0), normal(20)
    solution = linalg.lsmr(linalg.aslinearoperator(A), cupy.asarray(y), atol=1e-12, btol=1e-12)[0]
    assert np.allclose(solution.get(), np.linalg.pinv(A.to_dense()) @ y)


def test_torch_tensors_on_a_side_stream(cupy):
    torch = importlib.import_module("torch")
    assert torch.cuda.is_available(), "make test-gpu needs a CUDA build of torch"
    A = fastjl.sors(8, 40, seed=0)
    for dtype in (torch.float32, torch.bfloat16):
        with torch.cuda.stream(torch.cuda.Stream()):
            x = torch.randn(3, 40, device="cuda", dtype=dtype)
            result = A.apply(x)
            assert result.device == x.device
            assert_close(result.cpu().numpy(), A.apply(x.cpu().double().numpy()))
    assert torch.autograd.gradcheck(A.apply, x.double().requires_grad_())
