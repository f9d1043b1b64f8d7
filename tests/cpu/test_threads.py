"""Threads, forks, signals and the choice of kernel."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fastjl
from fastjl.backends import cpu
from tests.factories import BASES, every_operator
from tests.support import normal, run_python


def results_with(threads, operators):
    fastjl.set_num_threads(threads)
    results = []
    for A, X in operators:
        results += [Y := A.apply(X), A.H.apply(Y)]
    return b"".join(result.tobytes() for result in results)


def test_bits_do_not_depend_on_the_thread_count(kernel):
    long, many = normal((1, 300001), "f"), normal((70, 5000), "f")
    makers = [lambda n, b=b: fastjl.sors(64, n, basis=b, seed=0) for b in BASES]
    makers += [lambda n, f=f: f(64, n, seed=0) for f in (fastjl.block_sors, fastjl.sparse_sign)]
    makers += [lambda n, m=m: fastjl.sketch(m, n, seed=0) for m in (64, 1199)]
    cases = [
        (make(X.shape[1]), X) for make in makers for X in (long, many, np.asfortranarray(many))
    ]
    cases += [
        (fastjl.gaussian(300, 5000, seed=0), many),
        (fastjl.sors(9, 5000, seed=0, rounds=2), many),
    ]
    expected = results_with(1, cases)
    for threads in [2, 7] * (
        1 if kernel.name == "numpy" else 25 if kernel.name == cpu.usable_kernels()[0] else 2
    ):
        assert results_with(threads, cases) == expected


@every_operator
def test_eight_python_threads_on_a_fresh_operator(factory, device):
    x = device.put(normal((2, 300), "f"))
    A, barrier = factory.operator(24, 300, seed=5), threading.Barrier(8)

    def work(_):
        barrier.wait()
        return device.get(A.apply(x))

    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(work, range(8)))
    expected = device.get(factory.operator(24, 300, seed=5).apply(x))
    assert all(np.array_equal(result, expected) for result in results)


def test_python_threads_share_the_native_pool():
    A, X = fastjl.block_sors(64, 2**17, seed=0), normal((8, 2**17), "f")
    fastjl.set_num_threads(3)
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda _: A.apply(X), range(64)))
    assert all(np.array_equal(result, results[0]) for result in results)


def test_a_forked_child_gets_threads_of_its_own():
    run_python(
        """
        import os, signal, threading, numpy as np, fastjl
        fastjl.set_num_threads(4)
        A, X = fastjl.block_sors(64, 2**18, seed=0), np.ones((16, 2**18), "f")
        expected = A.apply(X)

        def keep_busy():
            while True:  # still running at exit, which must not crash either
                A.apply(X)

        threading.Thread(target=keep_busy, daemon=True).start()
        for _ in range(20):
            if (child := os.fork()) == 0:
                signal.alarm(30)
                same = np.array_equal(A.apply(X), expected)
                os._exit(0 if same and len(os.listdir("/proc/self/task")) > 1 else 1)
            assert os.waitpid(child, 0)[1] == 0
        """
    )


@pytest.mark.parametrize(
    ("operator", "shape"),
    [
        ("sors(8, 2**24)", "2**16, 2**24"),
        ("sors(8, 2**24, basis='dct')", "2**16, 2**24"),
        ("gaussian(1024, 2**30)", "1, 2**30"),
        ("sparse_sign(64, 2**20)", "2**18, 2**20"),
        ("sparse_sign(8192, 2**36)", "4, 2**36"),
    ],
)
def test_ctrl_c_ends_a_call_that_would_take_minutes(operator, shape):
    # The signal comes from a Python thread, which also shows that the GIL is released.
    run_python(
        f"""
        import signal, threading, numpy as np, fastjl
        signal.signal(signal.SIGINT, signal.default_int_handler)
        A, X = fastjl.{operator}, np.broadcast_to(np.float32(1), ({shape}))
        threading.Timer(1, signal.raise_signal, [signal.SIGINT]).start()
        try:
            A.apply(X)
        except KeyboardInterrupt:
            assert np.isfinite(fastjl.sors(8, 2**20).matvec(X[0, : 2**20])).all()
        else:
            raise SystemExit("not interrupted")
        """,
        timeout=30,
    )


def test_thread_count_follows_the_setting_then_the_environment(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "5,2")
    for setting, expected in [(3, 3), (None, 5)]:
        fastjl.set_num_threads(setting)
        assert fastjl.backends.cpu.threads.count == expected
    monkeypatch.setenv("OMP_NUM_THREADS", "many")
    with pytest.warns(RuntimeWarning, match="OMP_NUM_THREADS='many'"):
        fastjl.set_num_threads(None)
    assert fastjl.backends.cpu.threads.count == len(os.sched_getaffinity(0))
    monkeypatch.undo()
