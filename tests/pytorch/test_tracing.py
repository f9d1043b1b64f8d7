"""Whatever traces, batches, differentiates or compiles a built-in operation does so with ours."""

import gc

import numpy as np
import pytest
import torch
from torch import func
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import fastjl
from fastjl.torch import Projection
from fastjl.torch.calls.names import name_of, operator_named
from tests.factories import FACTORIES, every_operator, over
from tests.support import normal, run_python

# torch's own code raises these, with built-in operations too.
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*torch.jit.(script|trace).*",
    "ignore:.*(get_attr Node|does not reference an nn.Module).*",
    "ignore:.*LeafSpec.*",
    "ignore:The .grad attribute of a Tensor:UserWarning:torch._subclasses.meta_utils",
)
IN_ONE_GRAPH = (
    torch.__version__ >= "2.8"
)  # before that, torch.compile breaks its graph at our calls
A = fastjl.sketch(8, 64, seed=0)
M, H = torch.from_numpy(A.to_dense()), torch.from_numpy(fastjl.fwht(np.eye(64)))
X = torch.from_numpy(normal((3, 64)))


@pytest.fixture(autouse=True)
def _nothing_compiled():
    torch.compiler.reset()


def compiled(function, **options):
    return torch.compile(function, fullgraph=IN_ONE_GRAPH, backend="aot_eager", **options)


def energy(linear):
    return lambda x: linear(x).abs().square().sum()


TRANSFORMS = {
    "linearize": lambda f: func.linearize(f, X)[1](X.cos()),
    "jvp": lambda f: func.jvp(f, (X,), (X.cos(),))[1],
    "vmap": lambda f: func.vmap(f, 2)(torch.stack([X, X.cos()], 2)),
    "vmap of grad": lambda f: func.vmap(func.grad(energy(f)))(X[:, None]),
    "forward over reverse": lambda f: func.hessian(energy(f))(X[:1]),
    "reverse over forward": lambda f: func.jacrev(func.jacfwd(energy(f)))(X[:1]),
    "forward over forward": lambda f: func.jacfwd(func.jacfwd(energy(f)))(X[:1]),
    "reverse over reverse": lambda f: func.jacrev(func.jacrev(energy(f)))(X[:1]),
    "vectorised jacobian": lambda f: torch.autograd.functional.jacobian(f, X, vectorize=True),
    "functionalize": lambda f: func.functionalize(f)(X),
    "make_fx": lambda f: make_fx(lambda x: f(x))(0 * X)(X),
    "symbolic_trace": lambda f: torch.fx.symbolic_trace(lambda x: f(x))(X),
    "compile": lambda f: compiled(f)(X),
    "compile, dynamic": lambda f: compiled(f, dynamic=True)(X),
    "compile of grad": lambda f: compiled(func.grad(energy(f)))(X),
}
CALLS = {
    "apply": (A.apply, M),
    "fwht": (fastjl.fwht, H),
    "parts": (lambda x: A.apply_parts({"a": x[:, :9], "b": x[:, 9:].unflatten(1, (5, 11))}), M),
    "derived": (lambda x: (2 * A).T.rmatmat(x.T).T, 2 * M),
}


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("call", CALLS)
def test_as_a_built_in_product(call, transform):
    if " over " in transform and torch.__version__ < "2.6":
        pytest.skip("torch 2.5 cannot nest vmap round any custom operation")
    ours, matrix = CALLS[call]
    assert_close(TRANSFORMS[transform](ours), of_the_dense_product(transform, matrix))


def of_the_dense_product(transform, matrix):
    if transform == "compile of grad":
        return 2 * X @ matrix.T @ matrix
    if transform.startswith(("compile", "symbolic")):
        return X @ matrix.T
    return TRANSFORMS[transform](lambda x: x @ matrix.T)


@every_operator
def test_every_operator_compiles_exports_and_linearizes(factory):
    B, matrix = factory.make()
    x = torch.from_numpy(normal((3, 300)))
    expected = torch.from_numpy(x.numpy() @ matrix.T)
    assert_close(torch.compile(B.apply, fullgraph=IN_ONE_GRAPH, backend="eager")(x), expected)
    assert_close(func.linearize(B.apply, x)[1](x), expected)

    class Model(torch.nn.Module):
        def forward(self, x):
            return x @ B.T

    assert_close(torch.export.export(Model(), (0 * x,), strict=False).module()(x), expected)
    assert operator_named(name_of(B)).shape == B.shape


@over([factory for factory in FACTORIES if factory.name in ("sketch", "sors-dft", "blockwise")])
def test_opcheck(factory):
    B, _ = factory.make()
    name, dtype = name_of(B), torch.complex64 if B.dtype.kind == "c" else torch.bfloat16
    x = torch.ones(3, 300, dtype=torch.bfloat16)
    parts = [x[:, :100].clone().requires_grad_(), x[:, 100:].unflatten(1, (2, 100))]
    for operation, arguments in [
        (torch.ops.fastjl.apply.default, (x.clone().requires_grad_(), name, dtype)),
        (torch.ops.fastjl.apply_parts.default, (parts, name, dtype)),
        (torch.ops.fastjl.apply_into.default, (x, name, torch.empty(3, B.shape[0], dtype=dtype))),
    ]:
        assert set(torch.library.opcheck(operation, arguments).values()) == {"SUCCESS"}


@pytest.mark.parametrize("transform", ["functionalize", "make_fx", "symbolic_trace", "compile"])
def test_a_write_to_out_is_traced(transform):
    def in_place(x):
        copy = x + 0
        fastjl.fwht(copy, out=copy)
        return copy

    assert_close(TRANSFORMS[transform](in_place), X @ H)


def test_a_compiled_function_follows_its_arguments():
    apply = compiled(lambda B, start, x: B.columns(start, 64).apply(x[:, start:]))
    for seed in range(3):
        B = fastjl.sketch(8, 64, seed=seed)
        assert_close(apply(B, seed, X), X[:, seed:] @ torch.from_numpy(B.to_dense()[:, seed:].T))


def test_matmul_splits_the_graph_and_is_right():
    square = fastjl.sketch(64, 64, seed=0)
    dense = torch.from_numpy(square.to_dense())
    both = torch.compile(lambda x: square @ x + 2 * (x @ square), backend="eager")
    assert_close(both(H), dense @ H + 2 * H @ dense)


@pytest.mark.parametrize("strict", [False, True] if IN_ONE_GRAPH else [False])
def test_export_with_any_batch(strict):
    batch = [{0: torch.export.Dim("batch")}]
    program = torch.export.export(Projection(A), (X,), strict=strict, dynamic_shapes=batch)
    x = X[:2].clone().requires_grad_()
    result = program.run_decompositions().module()(x)
    assert_close(result, x @ M.T)
    assert_close(torch.autograd.grad(result.sum(), x)[0], M.sum(0).expand(2, 64))


@pytest.mark.slow
def test_a_new_process_compiles_a_first_call_and_runs_a_saved_program(tmp_path):
    program = torch.export.export(Projection(2 * A.T @ A), (X,), strict=False)
    torch.export.save(program, tmp_path / "program.pt2")
    code = """
        import sys, torch, fastjl
        A, x = fastjl.sketch(8, 64, seed=0), torch.randn(3, 64).double().requires_grad_()
        M = torch.from_numpy(A.to_dense())
        y = torch.compile(lambda x: A.apply(x.sin()).cos(), fullgraph=torch.__version__ >= "2.8")(x)
        expected = (x.sin() @ M.T).cos()
        torch.testing.assert_close(y, expected)
        torch.testing.assert_close(*(torch.autograd.grad(z.sum(), x) for z in (y, expected)))
        import fastjl.torch
        torch.testing.assert_close(torch.export.load(sys.argv[1]).module()(x), 2 * x @ M.T @ M)
    """
    run_python(code, tmp_path / "program.pt2", TORCHINDUCTOR_CACHE_DIR=str(tmp_path))


def test_importing_the_module_is_enough_for_a_saved_program():
    run_python("import torch, fastjl.torch; torch.ops.fastjl.apply, torch.ops.fastjl.apply_parts")


def test_the_form_of_a_name_is_kept():
    name = '["adjoint", 1, {"of": ["sketch", 1, {"m": 8, "n": 64, "seed": 77}]}]'
    assert repr(operator_named(name)) == "adjoint(of=sketch(m=8, n=64, seed=77))"
    assert name_of(fastjl.sketch(8, 64, seed=77).H) == name


def test_a_graph_outlives_its_operator_unless_that_holds_a_matrix():
    seeded = make_fx(lambda x: fastjl.sketch(8, 64, seed=9).apply(x))(X)
    own = make_fx(lambda x: fastjl.with_random_signs(np.ones((8, 64))).apply(x))(X)
    gc.collect()
    assert_close(seeded(X), fastjl.sketch(8, 64, seed=9).apply(X))
    with pytest.raises(RuntimeError, match="Keep that operator alive"):
        own(X)


def test_an_operator_of_very_many_parts():
    B = fastjl.sors(64, 64, seed=0)
    for _ in range(7):
        B = B @ B
    assert_close(B.apply(X), torch.from_numpy(B.apply(X.numpy())))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")  # about our check of the length
@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="torch 2.16 has none")
def test_jit_trace():
    assert_close(torch.jit.trace(lambda x: A.apply(x), 0 * X)(X), X @ M.T)


def test_without_a_private_probe_calls_go_through_torch():
    code = """
        import torch, fastjl
        probe = torch._C._len_torch_dispatch_stack
        del torch._C._len_torch_dispatch_stack
        import fastjl.torch
        torch._C._len_torch_dispatch_stack = probe
        assert fastjl.torch.private.is_watched()
        A, x = fastjl.sketch(4, 9, seed=0), torch.ones(9)
        assert (A @ x).tolist() == (A @ x.numpy()).tolist()
    """
    run_python(code)
