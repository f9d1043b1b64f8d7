"""`apply_outer` on tensors."""

import pytest
import torch
from torch.testing import assert_close

import fastjl
from tests import definitions

pytestmark = pytest.mark.usefixtures("seeded")
A, MATRIX = (lib.outer_sketch(100, (20, 15), seed=0) for lib in (fastjl, definitions))


def by_forming(left, right):
    return (left.mT @ right).flatten(-2) @ torch.from_numpy(MATRIX).to(left.dtype).T


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_apply_outer_on_tensors(dtype, device):
    left, right = torch.randn(3, 4, 20).to(dtype), torch.randn(3, 4, 15).to(dtype)
    factors = [factor.to(device.place) for factor in (left, right)]
    out = A.apply_outer(*factors).zero_()
    assert A.apply_outer(*factors, out=out) is out
    assert_close(out.cpu(), by_forming(left.float(), right.float()))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")  # inside torch's forward mode
@pytest.mark.parametrize("sides", [(20, 15), (2, 150)])
def test_apply_outer_is_differentiable(sides):
    B = fastjl.outer_sketch(100, sides, width=32, seed=0)
    factors = [torch.randn(2, 3, side, dtype=torch.double, requires_grad=True) for side in sides]
    assert_close(B.apply_outer(*factors), B.apply_outer(*(each.detach() for each in factors)))
    assert torch.autograd.gradcheck(B.apply_outer, factors, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(B.apply_outer, factors, fast_mode=True)


def test_apply_outer_is_traced_and_ignores_autocast():
    left, right = torch.randn(3, 4, 20), torch.randn(3, 4, 15)
    compiled = torch.compile(
        lambda a, b: A.apply_outer(a, b), fullgraph=torch.__version__ >= "2.8", backend="aot_eager"
    )
    for function in (compiled, torch.vmap(A.apply_outer)):
        with torch.autocast("cpu", torch.bfloat16):
            result = function(left, right)
        assert_close(result, by_forming(left, right))
    with pytest.raises(TypeError, match="two dense tensors"):
        A.apply_outer(left, right.numpy())
