"""The kernel of `random_hadamard`: one pass, its rounding, and its machine code."""

import math

import pytest

import fastjl
from tests import definitions, virtual_gpu
from tests.cuda import machine_code
from tests.cuda.test_capture import captured
from tests.cuda.test_compile import check_machine_code, planning_only
from tests.cuda.test_dense import kernels_of
from tests.cuda.test_rotation_kernels import instructions_of_rotation
from tests.operators.test_16_bit_results import assert_same_bits, both_types, needs
from tests.support import assert_close, normal


@pytest.mark.parametrize("n", [255, 576, 11008, 16384])
def test_one_launch_with_no_race_in_place_even_in_little_shared_memory(n, cuda):
    Q, X = fastjl.random_hadamard(n, seed=3), normal((35 if n < 1000 else 2, n), "f")
    with cuda.with_little_shared_memory():
        x = cuda.put(X)
        assert kernels_of(cuda, lambda: Q.apply(x)) == ["random_hadamard"]
        with cuda.recording(watch=True):
            assert_close(Q.apply(x, out=x).get(), definitions.spread(X, 3))


@both_types
def test_the_kernel_rounds_its_own_result_also_in_place_and_in_a_graph(dtype, cuda):
    needs(dtype, cuda)
    for Q in (fastjl.random_hadamard(576, seed=0), fastjl.random_hadamard(576, seed=0).T):
        x = cuda.put(normal((5, 576)).astype(dtype))
        expected = Q.apply(x).get().astype(dtype)
        assert kernels_of(cuda, lambda: Q.apply(x, dtype=dtype)) == ["random_hadamard"]  # noqa: B023
        graph, stream, _ = captured(cuda.xp, lambda: Q.apply(x, out=x))  # noqa: B023
        graph.launch(stream)
        assert_same_bits(x.get(stream), expected)


def instructions_of(n, dtype, adjoint):
    """For each element. A barrier lies between the phases, and F's loop takes four rows a turn."""
    Q = fastjl.random_hadamard(n, seed=0)
    with planning_only() as asked:
        (Q.T if adjoint else Q).apply(virtual_gpu.install().empty((64, n), dtype), dtype=dtype)
    (variant,) = asked
    code, labels = machine_code.disassembled(check_machine_code(variant, 90))
    barrier = next(at for at, each in enumerate(code) if "BAR.SYNC" in each.text)
    end = next(at for at, each in enumerate(code) if at > barrier and each.text == "EXIT ")
    settings = dict(variant.settings)
    numbers, groups = settings["POINTS"] * n, math.ceil(settings["ORDER"] / settings["HEIGHT"])
    patches = settings["POINTS"] * groups * settings["BLOCK"] // settings["WIDTH"]
    loops = [
        at + 1 - labels[e.target]
        for at, e in enumerate(code[:end])
        if barrier < labels.get(e.target, 0) < at
    ]
    repeated = min(loops) * (settings["ORDER"] // 4 - 1) if len(loops) > 1 else 0
    warps = math.ceil(numbers / 1024) * barrier + math.ceil(patches / 32) * (
        end - barrier + repeated
    )
    return 32 * warps / numbers


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "adjoint"), [("bfloat16", False), ("float32", True)])
@pytest.mark.parametrize("n", [576, 768, 4096, 11008, 14336, 16384])
def test_it_takes_fewer_instructions_than_rotation(n, dtype, adjoint, virtual):
    count = instructions_of(n, dtype, adjoint)
    assert (
        fastjl.random_hadamard(n)._map.table.order
        < count
        < instructions_of_rotation(n, dtype, adjoint)
    )
