import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode

import fastjl
from tests import definitions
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


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_16_bit_results_are_rounded_once(dtype):
    A, x = fastjl.sketch(20, 64, seed=0), torch.from_numpy(normal((64, 3))).to(dtype)
    expected = A.matmat(x).to(dtype)
    assert torch.equal(A.apply(x, 0, dtype=dtype), expected)
    assert torch.equal(A.apply(x, 0, out=torch.empty_like(expected)), expected)
    assert torch.equal(A.apply_parts([x.T], out=torch.empty_like(expected.T)), expected.T)
    transformed = fastjl.fwht(x, 0).to(dtype)
    assert fastjl.fwht(x, 0, out=x) is x
    assert torch.equal(x, transformed)


def test_the_callers_tensor_is_left_as_it_was():
    A, x = fastjl.sketch(4, 10), torch.ones(2, 10)
    lazy, out = torch._lazy_clone(x), torch.empty(2, 4)
    results = [A.apply(lazy), A.apply_parts([lazy]), A.apply(lazy, out=out)]
    fastjl.distortion(A, plain := torch.eye(10))
    assert lazy._version == 0
    # Older torch gives Python only a pointer to write through, for which the clone copies itself.
    assert torch._C._is_cow_tensor(lazy) == hasattr(torch.Tensor, "const_data_ptr")
    for tensor in (lazy, plain, *results):
        assert tensor.resize_(1000).untyped_storage().resizable()


def test_autograd_notices_a_write_to_a_saved_tensor():
    weight, x = torch.ones(8, requires_grad=True), torch.ones(8)
    loss = weight @ x
    fastjl.fwht(x, out=x)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()
    with torch.inference_mode():
        y = torch.ones(4)
        assert fastjl.fwht(y, out=y).tolist() == [2, 0, 0, 0]


def test_derivatives_of_parts():
    A = fastjl.sors(4, 10, basis="dft", seed=0)
    parts = [
        torch.from_numpy(normal(s, t)).requires_grad_() for s, t in [((2, 3, 3), "d"), (2, "D")]
    ]
    assert torch.autograd.gradcheck(lambda *p: A.apply_parts(p), parts, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda *p: A.apply_parts(p), parts)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.int8, torch.complex128])
def test_sparse_tensors(dtype):
    A = fastjl.sketch(20, 300, seed=0)
    x = torch.from_numpy(9 * normal((4, 300)) * (normal((4, 300), seed=1) > 2)).to(dtype)
    expected, cube = A.apply(x).numpy(), x.unflatten(1, (20, 15))
    layouts = x.to_sparse(), x.to_sparse(1), x.to_sparse_csr(), x.to_sparse_csc()
    for sparse in (*layouts, x.to_sparse_bsr((2, 3))):
        assert A.apply(sparse).dtype == A.apply(x).dtype
        assert_close(A.apply(sparse).numpy(), expected)
    assert_close((A @ x.T.to_sparse_csr()).numpy(), expected.T)
    assert_close((A @ x[0].to_sparse()).numpy(), expected[0])
    assert_close(A.apply(x.unflatten(0, (2, 2)).to_sparse()).flatten(0, 1).numpy(), expected)
    assert_close(A.apply_parts([cube[:, :9].to_sparse(2), cube[:, 9:]]).numpy(), expected)


@pytest.mark.filterwarnings("ignore:Sparse")
def test_a_sparse_tensor_with_repeats_and_a_gradient_stays_sparse():
    n = 2**40
    x = torch.sparse_coo_tensor([[0, 0, 0], [5, n - 1, 5]], [1.0, 2, 3], (1, n))
    expected = definitions.sketch_columns(20, n, 0, [5, n - 1]) @ [4, 2]
    assert_close(fastjl.sketch(20, n, seed=0).apply(x)[0].numpy(), expected)
    A, x = fastjl.sketch(4, 10), torch.eye(10).to_sparse().requires_grad_()
    A.apply(x).sum().backward()
    assert_close(x.grad.to_dense()[0].numpy(), A.to_dense().sum(0))


def test_shapes_alone():
    A = fastjl.sketch(4, 10)
    assert A.apply(torch.ones(3, 10, device="meta")).shape == (3, 4)
    assert A.apply(torch.ones(0, 10)).shape == (0, 4)
    with FakeTensorMode():
        result = A.apply_parts([torch.ones(3, 2, 5, device="cuda", dtype=torch.bfloat16)])
    assert (result.shape, result.device.type, result.dtype) == ((3, 4), "cuda", torch.float32)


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
        (lambda: A.apply(torch.ones(10), out=torch.ones(5)), "out has shape"),
        (lambda: A.apply(torch.ones(10), out=torch.ones(4).double()), "out has dtype"),
        (lambda: A.apply(torch.ones(10), out=torch.ones(1).expand(4)), "overlaps itself"),
        (lambda: A.apply(1j * torch.ones(10), out=(1j * torch.ones(4)).conj()), "conjugated"),
        (lambda: A.apply_parts([torch.ones(1, 5), np.ones((1, 5))]), "one kind of array"),
        (lambda: A.apply_parts([torch.ones(1, 5), torch.ones(1, 5, device="meta")]), "devices"),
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
        with pytest.raises(TypeError, match=r"test_tensors\.Exported"):
            A @ other


def test_a_repeated_call_follows_autograd_and_lazy_views():
    A, z = fastjl.sors(4, 8, seed=0), torch.randn(3, 8, dtype=torch.complex128)
    matrix = torch.from_numpy(A.to_dense())
    for x in (z.imag, z.conj().imag, z, z.conj()):
        torch.testing.assert_close(A.apply(x), x @ matrix.T.to(x.dtype))
    x = torch.ones(8, 3, dtype=torch.float64)
    assert not A.apply(x, 0).requires_grad
    result = A.apply(x.requires_grad_(), 0).mul_(2)
    torch.testing.assert_close(torch.autograd.grad(result.sum(), x)[0][:, 0], 2 * matrix.sum(0))
    with torch.inference_mode():
        out = torch.empty(4, 3, dtype=torch.float64)
        torch.testing.assert_close(A.apply(x, 0, out=out), matrix @ x)


def test_the_profiler_sees_a_call():
    A, x = fastjl.sors(4, 8, seed=0), torch.ones(8)
    A.apply(x)
    with torch.autograd.profiler.profile(use_kineto=False) as profile:
        A.apply(x)
    assert "fastjl::apply" in {event.name for event in profile.function_events}


def test_a_torch_generator_gives_a_seed_and_moves_on():
    generator = torch.Generator().manual_seed(5)
    first, second = (fastjl.sketch(4, 10, seed=generator).seed for _ in range(2))
    again = fastjl.sors(4, 10, seed=generator.manual_seed(5)).seed
    assert type(first) is int and again == first != second
