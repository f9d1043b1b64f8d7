import numpy as np
import pytest
import torch

import fastjl
from tests.factories import every_operator
from tests.support import assert_close, normal, peak_growth

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")


@every_operator
def test_values(factory):
    A, matrix = factory.make()
    X = torch.from_numpy(9 * abs(normal((3, 300))))
    for dtype in (torch.float32, torch.float64, torch.float16, torch.bfloat16, torch.uint8):
        x = X.to(dtype)
        for result in (A.apply(x), (A @ x.T).T, x @ A.T):
            assert_close(result.numpy(), x.double().numpy() @ matrix.T)
    lazily_conjugated = torch.from_numpy(normal(300, complex)).conj()
    assert_close(A.matvec(lazily_conjugated).numpy(), matrix @ normal(300, complex).conj())


@every_operator
@pytest.mark.parametrize("dtype", [float, complex])
def test_first_and_second_derivatives(factory, dtype):
    A, _ = factory.make(5, 30)
    x = torch.from_numpy(normal((30, 2), dtype)).requires_grad_()
    assert torch.autograd.gradcheck(A.matmat, x, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(A.matmat, x, fast_mode=True)


def test_fwht():
    x = torch.from_numpy(normal((8, 2))).requires_grad_()
    assert torch.autograd.gradcheck(lambda t: fastjl.fwht(t, 0, norm="forward"), x)
    assert torch.autograd.gradgradcheck(lambda t: fastjl.fwht(t, 0), x)
    x = torch.from_numpy(normal((2, 8)))
    assert fastjl.fwht(x, out=x) is x
    assert_close(x.numpy(), fastjl.fwht(normal((2, 8))))


def test_precisions_and_transforms():
    A = fastjl.sors(4, 10, seed=0)
    x = torch.ones(3, 10, dtype=torch.bfloat16, requires_grad=True)
    A.apply(x).sum().backward()
    assert (A.apply(x).dtype, x.grad.dtype) == (torch.float32, torch.bfloat16)
    assert A.apply(x, dtype=torch.float64).dtype == torch.float64
    assert_close(torch.func.jacrev(A.matvec)(torch.ones(10)).numpy(), A.to_dense())
    assert_close(torch.vmap(A.matvec, 1)(torch.eye(10)).numpy(), A.to_dense().T)


def test_diagnostics_take_tensors():
    A, x = fastjl.sors(4, 10), torch.eye(10, dtype=torch.bfloat16, requires_grad=True)
    assert fastjl.distortion(A, x).max == fastjl.distortion(A, np.eye(10)).max


def test_tensors_are_not_copied():
    setup = """
        import torch
        X, A = torch.ones(128, 2**20, dtype=torch.bfloat16), fastjl.sors(64, 2**20)
        A.apply(X[:1])
    """
    assert peak_growth(setup, "A.apply(X)") < 16 * 2**20


def test_refusals():
    A = fastjl.sors(4, 10)
    for call, message in [
        (lambda: A.apply(torch.eye(10).to_sparse()), "sparse_coo"),
        (lambda: A.apply(torch.ones(10, device="meta")), "on meta"),
        (lambda: A.apply(torch.ones(10).to(torch.float8_e5m2)), "float8_e5m2"),
        (lambda: A.apply(torch.ones(10), out=np.ones(4)), "out must be a tensor"),
        (lambda: A.apply(torch.ones(10, requires_grad=True), out=torch.ones(4)), "derivatives"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


class Exported:
    def __init__(self, tensor, device):
        self.tensor, self.device = tensor, device

    def __dlpack__(self, **options):
        return self.tensor.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.device, 0


def test_other_dlpack_arrays_work_or_are_refused_by_name():
    A, x = fastjl.sors(4, 10), torch.ones(10)
    assert np.array_equal(A @ Exported(x, 1), A @ x.numpy())
    for other in (Exported(x, 10), Exported(x.bfloat16(), 1)):
        with pytest.raises(TypeError, match=r"test_torch\.Exported"):
            A @ other
