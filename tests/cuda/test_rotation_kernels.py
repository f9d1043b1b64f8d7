"""The rotation's two kernels: which takes what, their rounding, and their machine code."""

import ml_dtypes
import numpy as np
import pytest

import fastjl
from fastjl.backends.cuda.common import kernels
from tests import definitions, virtual_gpu
from tests.cuda import machine_code
from tests.cuda.test_capture import captured
from tests.cuda.test_compile import check_machine_code, planning_only
from tests.cuda.test_dense import kernels_of
from tests.operators.test_16_bit_results import assert_same_bits, both_types, needs
from tests.support import assert_close, normal

# Each window, with three rounds and four; then chunks of every width.
QUICK_LENGTHS = [64, 80, 112, 128, 144, 384, 576, 896, 68, 520, 1056]
MODEL_LENGTHS = [1536, 2560, 3584, 4096, 4544, 5120, 8192, 11008, 14336, 16384, 28672]
slow = [pytest.param(n, marks=pytest.mark.slow) for n in MODEL_LENGTHS]


@pytest.mark.parametrize("n", QUICK_LENGTHS + slow)
def test_both_directions_in_chunks(n, cuda):
    Q, X = fastjl.rotation(n, seed=3), normal((11 if n < 2048 else 2, n), "f")
    x, expected = cuda.put(X), definitions.rotated(X, 3)
    assert kernels_of(cuda, lambda: Q.apply(x)) == ["rotate_chunks"]
    with cuda.recording(watch=True):
        assert_close(Q.apply(x, out=x).get(), expected)
    assert_close(Q.T.apply(x).get(), X)


@pytest.mark.parametrize(
    ("view", "name"),
    [
        (lambda x: x[::-2, :768], "rotate_chunks"),
        (lambda x: x[:, 1:769], "rotate_chunks"),
        (lambda x: x[:, ::2], "rotate"),
        (lambda x: x[:, :769], "rotate"),
    ],
)
def test_views(view, name, cuda):
    X = normal((7, 1536), "f")
    Q, x = fastjl.rotation(view(X).shape[1], seed=3), view(cuda.put(X))
    assert kernels_of(cuda, lambda: Q.apply(x)) == [name]
    assert_close(Q.apply(x).get(), definitions.rotated(view(X), 3))


def test_nan_and_infinity_stay_in_their_own_point(cuda):
    Q, X = fastjl.rotation(768, seed=3), normal((6, 768), "f")
    X[1, 700], X[5, 0] = np.nan, np.inf
    Y = Q.apply(cuda.put(X)).get()
    assert not np.isfinite(Y[[1, 5]]).any()
    assert_close(Y[[0, 2, 3, 4]], definitions.rotated(X[[0, 2, 3, 4]], 3))


@both_types
@pytest.mark.parametrize("n", [768, 769])
def test_the_kernel_rounds_its_own_result_also_in_place_and_in_a_graph(n, dtype, cuda):
    needs(dtype, cuda)
    for Q in (fastjl.rotation(n, seed=0), fastjl.rotation(n, seed=0).T):
        x = cuda.put(normal((5, n)).astype(dtype))
        expected = Q.apply(x).get().astype(dtype)
        assert len(kernels_of(cuda, lambda: Q.apply(x, dtype=dtype))) == 1  # noqa: B023
        assert_same_bits(Q.apply(x, dtype=dtype).get(), expected)
        graph, stream, _ = captured(cuda.xp, lambda: Q.apply(x, out=x))  # noqa: B023
        graph.launch(stream)
        assert_same_bits(x.get(stream), expected)


def test_bfloat16_is_rounded_alike_where_there_is_no_instruction_for_it(virtual):
    needs(ml_dtypes.bfloat16, virtual)
    Q, X = fastjl.rotation(64, seed=0), normal((400, 64), "f").round()  # so that many are ties
    X[0, 0] = np.nan
    with virtual.xp.cuda.Device(virtual_gpu.LITTLE_SHARED):
        x = virtual.put(X)
        rounded, sums = (Q.apply(x, dtype=dtype).get() for dtype in (ml_dtypes.bfloat16, "f"))
    assert_same_bits(rounded[1:], sums[1:].astype(ml_dtypes.bfloat16))
    assert np.isnan(rounded[0].astype("f")).all()


def variant_for(n, dtype="f", adjoint=False):
    Q = fastjl.rotation(n, seed=0)
    with planning_only() as asked:
        (Q.T if adjoint else Q).apply(virtual_gpu.install().empty((8, n), dtype), dtype=dtype)
    (variant,) = asked
    return variant


def instructions_of_rotation(n, dtype, adjoint):
    variant = variant_for(n, dtype, adjoint)
    settings = dict(variant.settings)
    cubin, _ = machine_code.compiled(kernels.source(variant), 90)
    executed = machine_code.most_executed(cubin, settings["ROUNDS"])
    return executed * settings["TEAM"] / n


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
@pytest.mark.parametrize(
    ("n", "instructions", "wavefronts"), [(768, 75, 19), (4096, 66, 11), (11008, 82, 18)]
)
def test_the_machine_code_for_sm_90_is_within_budget(
    n, instructions, wavefronts, dtype, adjoint, virtual
):
    """For each element. A wavefront of global memory is taken to hold four sectors."""
    check_machine_code(variant_for(n, dtype, adjoint), 90)
    assert 48 < instructions_of_rotation(n, dtype, adjoint) <= instructions  # 48 are additions
    Q, x = fastjl.rotation(n, seed=0), virtual.put(normal((8, n)).astype(dtype))
    with virtual.recording(watch=True) as record:
        (Q.T if adjoint else Q).apply(x, dtype=dtype)
    assert (
        8 < (record.total("wavefronts") + record.total("sectors") / 4) * 32 / x.size <= wavefronts
    )


@pytest.mark.slow
@pytest.mark.parametrize("n", [576, 896, 1536, 3584, 5120, 14336, 28672])
def test_no_spills_at_the_widths_of_models(n, virtual):
    for adjoint, architecture in [(False, 90), (True, 80)]:
        check_machine_code(variant_for(n, "bfloat16", adjoint), architecture)
