"""The virtual GPU's `mma` and `cp.async`."""

from importlib import metadata

import ml_dtypes
import numpy as np
import pytest

from tests.support import normal
from tests.virtual_gpu import DeviceFault
from tests.virtual_gpu.test_device import LANES, run

# NVIDIA's CuTe decides which thread holds which number, so no layout here is ours.
PRODUCT = """
#include <cutlass/cutlass.h>
#undef CUDA_STD_HEADER  // which names the folder that nvcc has, and not CuPy's
#define CUDA_STD_HEADER(name) <cuda/std/name>
#include <cute/tensor.hpp>
#include <cute/atom/mma_atom.hpp>
using namespace cute;

extern "C" __global__ void product(const NUMBER* a, const NUMBER* b, float* c) {
  auto A = make_tensor(make_gmem_ptr(a), Layout<Shape<_16, _16>, Stride<_16, _1>>());
  auto B = make_tensor(make_gmem_ptr(b), Layout<Shape<_8, _16>, Stride<_16, _1>>());
  auto C = make_tensor(make_gmem_ptr(c), Layout<Shape<_16, _8>, Stride<_8, _1>>());
  auto mma = make_tiled_mma(ATOM());
  auto own = mma.get_thread_slice(threadIdx.x);
  auto own_a = own.partition_fragment_A(A);
  auto own_b = own.partition_fragment_B(B);
  auto own_c = own.partition_fragment_C(C);
  copy(own.partition_A(A), own_a);
  copy(own.partition_B(B), own_b);
  copy(own.partition_C(C), own_c);
  gemm(mma, own_a, own_b, own_c);
  copy(own_c, own.partition_C(C));
}
"""
NAMES = {np.float16: ("half_t", "F16"), ml_dtypes.bfloat16: ("bfloat16_t", "BF16")}


def product(cupy, a, b, c):
    """c + a b^T"""
    headers = metadata.distribution("nvidia-cutlass").locate_file("cutlass_library/source/include")
    number, name = NAMES[a.dtype.type]
    source = PRODUCT.replace("NUMBER", number).replace("ATOM", f"SM80_16x8x16_F32{name * 2}F32_TN")
    arrays = cupy.asarray(a.view("u2")), cupy.asarray(b.view("u2")), cupy.asarray(c, "f")
    cupy.RawKernel(source, "product", ("--std=c++17", f"-I{headers}"))((1,), (32,), arrays)
    return arrays[2].get()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", NAMES)
def test_the_fragments_are_those_of_nvidias_own_code(dtype, virtual):
    numbers = (8 * normal((40, 16))).round()  # so that every sum is exact
    a, b, c = numbers[:16], numbers[16:24], numbers[24:, :8].copy()
    assert np.array_equal(product(virtual.xp, a.astype(dtype), b.astype(dtype), c), c + a @ b.T)


@pytest.mark.slow
def test_sums_are_truncated(virtual):
    a, b = np.zeros((16, 16), "e"), np.zeros((8, 16), "e")
    a[:, 0], b[:, 0] = 2.0**-12, 1.75 * 2.0**-11
    c = np.ones((16, 8), "f")
    assert (c + a.astype("f") @ b.T == 1 + 2 * 2.0**-23).all()
    assert (product(virtual.xp, a, b, c) == 1 + 2.0**-23).all()


def copy(to="t", source="t", read=4):
    addresses = f'"r"((int)__cvta_generic_to_shared((int*)s + {to})), "l"(x + {source})'
    return f'asm volatile("cp.async.ca.shared.global [%0], [%1], 4, {read};" :: {addresses});'


COMMIT = 'asm volatile("cp.async.commit_group;");'
WAIT, WAIT_BUT_ONE = (f'asm volatile("cp.async.wait_group {n};");' for n in (0, 1))


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (copy() + COMMIT + "x[t] = s[t];", "before the wait"),
        (copy() + COMMIT + "s[t] = 0;", "before the wait"),
        (copy() + WAIT + "x[t] = s[t];", "before the wait"),
        (copy() + COMMIT + WAIT_BUT_ONE + "x[t] = s[t];", "before the wait"),
        (copy() + COMMIT + WAIT + "x[t] = s[t ^ 1];", "race in shared"),
        (copy(source="t + 1"), "global address out of bounds"),
        (copy(to="t + 1"), "shared address out of bounds"),
    ],
    ids=["read", "write", "no group", "latest group", "no barrier", "source", "target"],
)
def test_faults_of_copies(body, cause, virtual):
    with pytest.raises(DeviceFault, match=cause):
        run(virtual.xp, body)


@pytest.mark.parametrize(("read", "expected"), [(4, 63 - LANES), (0, 0 * LANES)])
def test_a_copy_lands_at_its_wait_and_is_filled_up_with_zeros(read, expected, virtual):
    body = copy(read=read) + COMMIT + COMMIT + WAIT_BUT_ONE + "__syncthreads(); x[t] = s[63 - t];"
    assert np.array_equal(run(virtual.xp, body)[0], expected)
