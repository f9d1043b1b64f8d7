"""The virtual GPU computes what CUDA defines, and each of its checks fires."""

import numpy as np
import pytest

from tests import virtual_gpu
from tests.virtual_gpu import DeviceFault


def kernel(cupy, body):
    code = f"""extern "C" __global__ void k(int* x) {{
        __shared__ volatile int s[64];
        extern __shared__ volatile int dynamic[];
        const int t = threadIdx.x;
        {body}
    }}"""
    return cupy.RawKernel(code, "k")


def run(cupy, body, blocks=1, threads=64, **options):
    x = cupy.asarray(np.arange(64, dtype=np.int32))
    with virtual_gpu.recording(watch=True) as record:
        kernel(cupy, body)((blocks,), (threads,), (x,), **options)
    return x.get(), record


FAULTS = [
    ("x[t + 1] = 0;", "global address out of bounds"),
    ("x[t - 1] = 0;", "global address out of bounds"),
    ("if (t == 0) *(long long*)(x + 1) = x[9];", "misaligned global"),
    ("s[t + 1] = t;", "shared address out of bounds"),
    ("dynamic[t + 1] = t;", "shared address out of bounds"),
    ("x[t] = s[t];", "unwritten shared"),
    ("s[t] = t; x[t] = s[t ^ 1];", "race in shared"),
    ("s[t] = t; __syncwarp(); x[t] = s[t % 32];", "race in shared"),
    ("s[t] = t; __syncthreads(); x[t] = s[0]; if (t == 63) s[0] = 1;", "race in shared"),
    ("x[t % 32] = t;", "race in global"),
    ("if (t < 32) __syncthreads(); x[t] = 0;", "not all threads reach"),
    ("if (t % 2) __syncthreads(); x[t] = 0;", "not all threads reach"),
    ("x[t] = __shfl_xor_sync(0xffff, t, 1);", "missing from its own shuffle mask"),
    ("if (t % 2) x[t] = __shfl_xor_sync(~0u, t, 2); x[t] += 1;", "lane that is elsewhere"),
    ("if (t < 16) x[t] = __shfl_xor_sync(0xffff, t, 16);", "reads outside its mask"),
]


@pytest.mark.parametrize(("body", "cause"), FAULTS, ids=[cause for _, cause in FAULTS])
def test_faults(virtual, body, cause):
    with pytest.raises(DeviceFault, match=cause):
        run(virtual.xp, body, shared_mem=256)


def test_blocks_race_whatever_their_barriers(virtual):
    with pytest.raises(DeviceFault, match="race in global"):
        run(virtual.xp, "if (blockIdx.x) __syncthreads(); x[t] = 1;", blocks=2)


LANES = np.arange(64)


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("s[t] = t; __syncthreads(); x[t] = s[63 - t];", 63 - LANES),
        ("s[t] = t; __syncwarp(); x[t] = s[t ^ 1];", LANES ^ 1),
        ("x[t] = __shfl_down_sync(~0u, t, 3, 8);", np.where(LANES % 8 < 5, LANES + 3, LANES)),
        ("x[t] = __shfl_up_sync(~0u, t, 2);", np.where(LANES % 32 < 2, LANES, LANES - 2)),
        ("x[t] = __ballot_sync(~0u, t % 32 < 3);", np.full(64, 7)),
        (
            "int n = 0; for (int v = x[t]; v; v /= 2) ++n; x[t] = __shfl_xor_sync(~0u, n, 1);",
            [int(lane ^ 1).bit_length() for lane in LANES],
        ),
        ("x[t] = (int)(1000 * sin(1e22 * x[t]));", (1000 * np.sin(1e22 * LANES)).astype(int)),
    ],
    ids=["barrier", "warp barrier", "down", "up", "ballot", "rejoining", "calls and carries"],
)
def test_results(virtual, body, expected):
    assert np.array_equal(run(virtual.xp, body)[0], expected)


@pytest.mark.parametrize(
    ("body", "counts"),
    [
        ("x[t] = 0;", {"sectors": 4, "wavefronts": 0}),
        ("if (t < 8) x[8 * t] = 0;", {"sectors": 8}),
        ("s[t] = 0;", {"wavefronts": 1, "bank_conflicts": 0}),
        ("dynamic[8 * t] = 0;", {"wavefronts": 8, "bank_conflicts": 7}),
        ("x[t] = __shfl_xor_sync(~0u, t, 1);", {"wavefronts": 1}),
    ],
)
def test_counts_of_one_warp(virtual, body, counts):
    _, record = run(virtual.xp, body, threads=32, shared_mem=1024)
    assert {name: record.total(name) for name in counts} == counts


def test_instructions_are_counted_once_per_warp(virtual):
    def count(steps, threads):
        body = 'asm volatile("add.s32 %0, %0, 1;" : "+r"(v));' * steps
        return run(virtual.xp, f"int v = t; {body} x[t] = v;", 1, threads)[1].total("instructions")

    assert count(11, 32) - count(1, 32) == 10
    assert count(11, 64) == 2 * count(11, 32)


def test_limits_and_the_shared_memory_opt_in(virtual):
    cupy, large = virtual.xp, 100 * 1024
    k, x = kernel(cupy, "dynamic[25000 + t] = x[t]; x[t] = dynamic[25000 + t];"), cupy.ones(8, "i")
    for grid, block, shared in [((1,), (1025,), 0), ((1, 65536), (1,), 0), ((1,), (8,), large)]:
        with pytest.raises(RuntimeError, match="cudaErrorInvalid"):
            k(grid, block, (x,), shared_mem=shared)
    with pytest.raises(RuntimeError, match="cudaErrorInvalidValue"):
        k.max_dynamic_shared_size_bytes = 164 * 1024
    k.max_dynamic_shared_size_bytes = large
    k((1,), (8,), (x,), shared_mem=large)
    assert x.get().all()
    with cupy.cuda.Device(1), pytest.raises(DeviceFault, match="another device's memory"):
        kernel(cupy, "x[t] = 0;")((1,), (8,), (x,))


def test_work_waits_until_something_needs_it(virtual):
    cuda, x = virtual.xp.cuda, virtual.put(np.zeros(4))
    cuda.Device().synchronize()
    writer, reader = cuda.Stream(non_blocking=True), cuda.Stream(non_blocking=True)
    with writer:
        x += 1
    assert not x.get(reader).any()
    reader.wait_event(writer.record())
    assert x.get(reader).all()


def test_a_graph_must_not_use_freed_memory(virtual):
    x = virtual.put(np.zeros(4))
    with virtual.xp.cuda.Stream(non_blocking=True) as stream:
        stream.begin_capture()
        x[...] = x + 1
        graph = stream.end_capture()
        with pytest.raises(DeviceFault, match="has been freed"):
            graph.launch()


def test_kernels_of_one_source_share_their_limit_of_shared_memory(virtual):
    first, second = (kernel(virtual.xp, "dynamic[t] = t;") for _ in range(2))
    first.max_dynamic_shared_size_bytes = 60_000
    second.max_dynamic_shared_size_bytes = 50_000
    assert first.max_dynamic_shared_size_bytes == 50_000


def test_the_handle_of_a_destroyed_stream_is_reused_once_its_work_is_done(virtual):
    Stream, x = virtual.xp.cuda.Stream, virtual.put(np.zeros(4))
    with Stream() as stream:
        x.data.memset_async(0, 8)
    handle = stream.ptr
    del stream
    assert (other := Stream()).ptr != handle
    virtual.xp.cuda.Device().synchronize()
    assert Stream().ptr == handle != other.ptr


def test_a_strict_capture_forbids_loading_a_kernel(virtual):
    with virtual.xp.cuda.Stream(non_blocking=True) as stream:
        stream.begin_capture(virtual.xp.cuda.runtime.streamCaptureModeGlobal)
        with pytest.raises(RuntimeError, match="CaptureUnsupported"):
            kernel(virtual.xp, "x[t] = 20250;").compile()
        with pytest.raises(RuntimeError, match="Invalidated"):
            stream.end_capture()
