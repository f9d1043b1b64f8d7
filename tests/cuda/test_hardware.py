"""What only a real GPU can show. `make test-gpu` runs these."""

import numpy as np
import pytest

import fastjl
from tests.support import assert_close

pytestmark = pytest.mark.gpu


@pytest.mark.parametrize("n", [2**20, 2049 * 2**20])
def test_more_than_2_to_the_31_elements(n):
    import cupy

    flat, tail = cupy.zeros(2049 * 2**20, np.int8), (np.arange(1000) % 127).astype(np.int8)
    flat[-1000:] = cupy.asarray(tail)
    A = fastjl.sors(32, n, seed=0)
    assert_close(A.apply(flat.reshape(-1, n))[-1].get(), A.columns(n - 1000, n) @ tail)


@pytest.fixture
def torch():
    import torch

    assert torch.cuda.is_available(), "make test-gpu needs a CUDA build of torch"
    return torch


def test_torch_tensors_on_a_side_stream(torch):
    A = fastjl.sors(8, 40, seed=0)
    for dtype in (torch.float32, torch.bfloat16):
        with torch.cuda.stream(torch.cuda.Stream()):
            x = torch.randn(3, 40, device="cuda", dtype=dtype)
            result = A.apply(x)
            assert result.device == x.device
            assert_close(result.cpu().numpy(), A.apply(x.cpu().double().numpy()))
    assert torch.autograd.gradcheck(A.apply, x.double().requires_grad_())


def test_torchs_own_graph_capture(torch):
    A, x = fastjl.sors(256, 100_000, seed=0), torch.zeros(4, 100_000, device="cuda")
    A.apply(x)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        result = A.apply(x)
    x.normal_()
    graph.replay()
    assert_close(result.cpu().numpy(), A.apply(x.cpu().double().numpy()))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")
def test_parts_sparse_tensors_and_compiling(torch):
    A, x = fastjl.sketch(64, 5000, seed=0), torch.randn(3, 5000, device="cuda").bfloat16()
    expected = A.apply(x.cpu().double().numpy())
    for result in (
        A.apply_parts({"weight": x[:, :4990].unflatten(1, (10, 499)), "bias": x[:, 4990:]}),
        A.apply(x.to_sparse()),
        torch.compile(A.apply, fullgraph=True)(x),
    ):
        assert_close(result.cpu().numpy(), expected)
