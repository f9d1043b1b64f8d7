"""A missing part of CUDA is named, and stops only what needs it."""

import numpy as np
import pytest
import scipy.sparse

import fastjl
from fastjl import cli
from fastjl.backends.cuda import backend
from fastjl.backends.cuda.common import libraries
from tests.support import assert_close, normal, run_python


@pytest.fixture
def without(cuda, monkeypatch, tmp_path):
    def absent(cupy):
        raise ImportError("no such file")

    def remove(name):
        monkeypatch.setitem(libraries._LOADERS, name, absent)
        libraries.require.cache_clear()
        backend.on_device.cache_clear()

    monkeypatch.chdir(tmp_path)
    np.save("in.npy", normal((9, 50)))  # a few points would need no cuBLAS
    scipy.sparse.save_npz("in.npz", scipy.sparse.csr_array(normal((3, 50))))
    return remove


def embed(source, method):
    options = ["--dim", "8", "--seed", "0", "--device", "cuda", "--method", method]
    return cli.main(["embed", source, "out.npy", *options])


@pytest.mark.parametrize(
    ("name", "source", "method"),
    [
        ("NVRTC", "in.npy", "sors"),
        ("the CUDA headers", "in.npy", "sors"),
        ("cuBLAS", "in.npy", "block_sors"),
        ("cuFFT", "in.npy", "partial_circulant"),
        ("cuSPARSE", "in.npz", "sors"),
    ],
)
def test_info_and_the_command_line_name_it(without, name, source, method, capsys, tmp_path):
    without(name)
    cuda = fastjl.info()["cuda"]
    assert (cuda["available"], cuda["missing_libraries"]) == (False, [name])
    assert f"cannot find {name}" in cuda["reason"]
    assert (embed(source, method), cli.main(["check", "--device", "cuda"])) == (1, 1)
    lines = capsys.readouterr().err.splitlines()
    assert [f"cannot find {name}" in line for line in lines] == [True, True]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.npy", "in.npz"]


def test_sors_needs_no_math_library(without):
    for name in ("cuBLAS", "cuFFT", "cuSPARSE"):
        without(name)
    assert embed("in.npy", "sors") == 0
    assert_close(np.load("out.npy"), fastjl.sors(8, 50, seed=0).apply(np.load("in.npy")))


def test_what_is_reported_missing_is_what_real_cupy_cannot_load(cuda):
    code = """
        import fastjl
        print(fastjl.info()["cuda"]["missing_libraries"])
        import cupy
        loaded = open("/proc/self/maps").read()
        names = ["NVRTC", "cuBLAS", "cuFFT", "cuSOLVER", "cuSPARSE"]
        print([name for name in names if f"lib{name.lower()}.so" not in loaded])
    """
    reported, not_loaded = run_python(code, CUDA_VISIBLE_DEVICES="").stdout.splitlines()
    assert reported == not_loaded
