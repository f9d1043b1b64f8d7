"""Calls are cut into tiles and partition correctly, whatever the device and the array's form."""

import numpy as np
import pytest

import fastjl
from fastjl.backends.cuda.common import kernels, launch, plan
from fastjl.backends.cuda.hadamard import sampled as hadamard
from tests import definitions, virtual_gpu
from tests.cuda.exercise import both_ways
from tests.factories import BASES
from tests.operators.test_sors import keeping
from tests.support import assert_close, normal


def planned(record):
    return [each for each in record.launches if each.kernel.startswith(("hada", "fourier"))]


@pytest.mark.parametrize("basis", ["hadamard", "dct"])
@pytest.mark.parametrize("resident", [1, 2, 3, 7, 11, 29, 200])
def test_any_number_of_thread_blocks(basis, resident, cuda, monkeypatch):
    """Their ranges begin and end anywhere: in whole blocks, and in short ones at the ends."""
    monkeypatch.setattr(
        launch,
        "partition_tiles",
        lambda tiling, _, sums: plan.partition_tiles(tiling, resident, sums),
    )
    E = fastjl.block_sors(4, 90_000, m1=181, basis=basis, seed=resident)
    for rows, start, stop in [(3, 0, 90_000), (4, 30_000, 68_000), (1, 32_000, 33_000)]:
        C, X = E.C.columns(start, stop), normal((rows, stop - start), "f")
        x = cuda.put(X)
        C.apply(x)
        with virtual_gpu.recording(watch=True):
            Y = C.apply(x)
        assert_close(Y.get(), C.apply(X.astype(float)))
    assert_close(C.H.apply(Y).get(), C.H.apply(Y.get()))


@pytest.mark.parametrize("basis", ["hadamard", "dct"])
def test_ranges_of_half_reductions(basis, cuda, monkeypatch):
    planned = []

    def partition_tiles(tiling, _, sums):
        planned.append((tiling.steps, plan.partition_tiles(tiling, 4, sums)))
        return planned[-1][1]

    monkeypatch.setattr(launch, "partition_tiles", partition_tiles)
    A, X = fastjl.sors(100, 2**16, basis=basis, seed=0), normal((6, 2**16), "f")
    assert_close(A.apply(cuda.put(X)).get(), A.apply(X.astype(float)))
    ((steps, partition),) = planned
    assert partition.granularity == steps // 2 > 1


@pytest.mark.parametrize("basis", ["hadamard", "dct"])
@pytest.mark.parametrize(("count", "n", "m"), [(1, 2**22, 256), (2**14, 256, 16)])
@pytest.mark.large_devices
@pytest.mark.slow
def test_one_long_vector_and_many_short_ones_fill_the_device(basis, count, n, m, cuda):
    with cuda.recording() as record:
        x = cuda.xp.empty((count, n), "f")
        fastjl.sors(m, n, basis=basis).apply(x)
    (main,) = planned(record)
    assert main.blocks >= cuda.xp.cuda.Device().attributes["MultiProcessorCount"] * main.resident


@pytest.mark.parametrize(("groups", "tiles"), [(1, 4096), (100, 256), (1024, 16), (7, 2**20)])
@pytest.mark.parametrize("resident", [432, 528])
def test_partition_are_equal_and_fill_whole_waves(groups, tiles, resident):
    partition = plan.partition_tiles(plan.Tiling(groups, 0, 0, tiles, steps=tiles), resident, 1 / 4)
    assert (
        partition.blocks * partition.least + partition.longer
    ) * partition.granularity == groups * tiles
    assert partition.blocks % resident == 0 and partition.longer < partition.blocks
    longest, mean = (
        (partition.least + bool(partition.longer)) * partition.granularity,
        groups * tiles / partition.blocks,
    )
    assert longest <= max(mean + 1, mean / 0.94)
    assert min(tiles, partition.least * partition.granularity) <= 1024  # steps in one running sum


@pytest.mark.large_devices
@pytest.mark.parametrize(("m", "count", "n"), [(8192, 1, 2**18), (32768, 3, 2**17)])
def test_many_rows_need_no_large_work_array_and_two_reads_at_most(m, count, n, cuda):
    A, X = fastjl.sors(m, n, seed=0), normal((count, n), "f")
    x = cuda.put(X)
    out = A.apply(x)
    with cuda.recording() as record:
        assert_close(A.apply(x, out=out).get(), A.apply(X.astype(float)))
    assert_close(A.H.apply(out).get(), A.H.apply(out.get()))
    if cuda.is_virtual:
        traffic = [item for each in record.launches for item in each.traffic.items()]
        read = sum(moved for at, (_, moved) in traffic if at == x.data.ptr)
        assert read == x.nbytes * -(-m // 16384)
        assert max(size for at, (size, _) in traffic if at != x.data.ptr) <= x.nbytes / 2


def test_more_rows_than_the_fused_kernel_keeps(cuda):
    A = fastjl.sors(hadamard.MOST_ROWS + 1, 70_001, seed=0)
    for operator in (A, A.columns(32_700, 32_801)):
        both_ways(cuda.xp, operator, normal((1, operator.shape[1]), "f"))


@pytest.mark.slow
@pytest.mark.parametrize("precision", "fd")
@pytest.mark.parametrize(("basis", "m"), [("hadamard", 16384), ("dct", 1024)])
def test_a_device_with_little_shared_memory(basis, m, precision, cuda):
    A, X = fastjl.sors(m, 2**16, basis=basis, seed=0), normal((2, 2**16), precision)
    with cuda.with_little_shared_memory():
        x = cuda.put(X)
        with cuda.recording() as record:
            Y = A.apply(x)
        assert len(planned(record)) == 1
        assert_close(Y.get(), A.apply(X.astype(float)))
        assert_close(A.H.apply(Y).get(), A.H.apply(Y.get()))
        assert_close(fastjl.fwht(x).get(), fastjl.fwht(X))


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize(("count", "m", "n"), [(37, 200, 9000), (3, 64, 5000), (70, 9, 100)])
def test_points_as_columns(basis, count, m, n, cuda):
    A, X = fastjl.sors(m, n, basis=basis, seed=0), normal((n, count), "f")
    for view in (lambda x: x, lambda x: x[::-1, ::-1]):
        assert_close((A @ view(cuda.put(X))).get(), A @ view(X).astype(float))


def test_rows_that_repeat_more_often_than_a_thread_can_hold(cuda):
    rows = [5] * 70 + [4101, 7, 8191]
    y, matrix = normal(73), definitions.basis_entries("hadamard", 8192, rows, range(8192))
    assert_close(keeping("hadamard", 8192, rows).rmatvec(cuda.put(y)).get(), matrix.T @ y)


@pytest.mark.parametrize("n", [100, 5000, 70_000])
def test_an_extra_round_shuffles_as_it_loads(n, cuda):
    A, X = fastjl.sors(50, n, seed=1, rounds=2), normal((3, 2 * n), "f")
    with cuda.recording() as record:
        assert_close(A.apply(cuda.put(X)[:, ::2]).get(), A.apply(X[:, ::2].astype(float)))
    assert "sparse_product" not in {each.kernel for each in record.launches}


def test_a_repeated_call_follows_its_input_to_another_device(cuda):
    cuda.need_two_gpus()
    A, x = fastjl.sors(8, 64, seed=0), cuda.put(np.ones(64))
    A @ x
    with cuda.xp.cuda.Device(1):
        results = A @ x, A @ cuda.put(np.ones(64))
    assert [result.device.id for result in results] == [0, 1]
    assert_close(results[0].get(), results[1].get())


def test_many_batch_sizes_share_their_tables(cuda):
    A, x = fastjl.sors(8, 64, seed=0), cuda.put(np.ones((100, 64)))
    A.apply(x)
    with cuda.recording() as record:
        for count in range(1, 100):
            A.apply(x[:count])
    assert not record.calls["host copy"]


def test_too_many_tiles_are_refused(cuda):
    x = cuda.xp.broadcast_to(cuda.put(np.ones(1, "f")), (2**22, 2**21))
    with pytest.raises(ValueError, match="split the batch"):
        fastjl.sors(1, 2**21).apply(x)
    with pytest.raises(ValueError, match="split the batch"):
        kernels.blocks_for(2**31 * kernels.THREADS)
