"""One fixture, `device`, runs a test on every back end."""

import gc
import importlib.util
import os
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import fastjl
from fastjl import extension
from fastjl.backends import cpu
from tests import on_hardware, virtual_gpu
from tests.devices import Device
from tests.support import ROOT

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


VIRTUAL_DEVICES = {
    "virtual": virtual_gpu.SMALL,
    "virtual-108": virtual_gpu.LIKE_A100,
    "virtual-132": virtual_gpu.LIKE_H100,
}

# These cannot even be imported without the heavy libraries.
HEAVY_PATHS = [ROOT / "tests" / "pytorch", ROOT / "tests" / "project" / "test_benchmarks.py"]


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="test on a real GPU; fails with none")
    parser.addoption("--cpu", action="store_true", help="leave out all that needs CuPy")
    parser.addoption("--quick", action="store_true", help="leave out slow and heavy tests")
    parser.addoption("--not-quick", action="store_true", help="run just what --quick leaves out")
    parser.addoption("--one-of-each", action="store_true", help="only each test's first case")


def pytest_configure(config):
    for marker in [
        "slow: takes too long for `make test`",
        "heavy: needs torch, JAX or a benchmark's peer, which `make test` does not install",
        "gpu: needs a real GPU, and is selected by --gpu alone",
        "hardware_only: one of those, which the virtual GPU cannot even rehearse",
        "virtual: needs the virtual GPU",
        "many_variants: slow on the virtual GPU, where it compiles many kernels",
        "large_devices: also runs on virtual GPUs with 108 and 132 multiprocessors",
    ]:
        config.addinivalue_line("markers", marker)
    if config.getoption("numprocesses", None):
        # The workers fill all cores, so a thread that spins as it waits only holds one of them up.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        os.environ.setdefault("OMP_WAIT_POLICY", "passive")
    if extension.missing_reason:
        raise pytest.UsageError(
            f"the tests need the native kernels, but {extension.missing_reason}"
        )
    if config.option.gpu and not (cuda := fastjl.info()["cuda"])["available"]:
        raise pytest.UsageError(f"--gpu needs a GPU: {cuda['reason']}")
    if config.option.gpu:
        config.pluginmanager.register(on_hardware)
    elif not config.option.cpu:
        virtual_gpu.install()  # now, before some other library imports CuPy
        if not config.option.quick and importlib.util.find_spec("torch"):
            virtual_gpu.torch_runtime.install()


def pytest_generate_tests(metafunc):
    large = metafunc.definition.get_closest_marker("large_devices")
    marks = [pytest.mark.virtual]
    if metafunc.definition.get_closest_marker("many_variants"):
        marks.append(pytest.mark.slow)
    names = VIRTUAL_DEVICES if large else ["virtual"]
    virtual = [pytest.param(name, marks=marks) for name in names]
    cuda = [*virtual, pytest.param("gpu", marks=pytest.mark.gpu)]
    has_tensors = metafunc.module.__name__.startswith("tests.pytorch.")
    choices = {
        "device": [*(["cpu"] if has_tensors else cpu.usable_kernels()), *cuda],
        "cuda": cuda,
        "virtual": virtual,
        "kernel": cpu.usable_kernels(),
    }
    for fixture, names in choices.items():
        if fixture in metafunc.fixturenames:
            metafunc.parametrize(fixture, names, indirect=True)


def pytest_ignore_collect(collection_path, config):
    return True if config.option.quick and collection_path in HEAVY_PATHS else None


def _is_quick(item):
    is_heavy = any(item.path.is_relative_to(path) for path in HEAVY_PATHS)
    return not (is_heavy or item.get_closest_marker("heavy") or item.get_closest_marker("slow"))


@pytest.hookimpl(trylast=True)  # after -k and -m
def pytest_collection_modifyitems(config, items):
    option = config.option
    items[:] = [
        item
        for item in items
        if bool(item.get_closest_marker("gpu")) == option.gpu
        if not (option.cpu and item.get_closest_marker("virtual"))
        if not (option.not_quick if _is_quick(item) else option.quick)
    ]
    if option.one_of_each:
        firsts = {}
        for item in items:
            firsts.setdefault((item.path, item.originalname), item)
        items[:] = firsts.values()


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through all of torch, JAX and the collected tests


@pytest.fixture
def device(request, monkeypatch):
    yield from _selected(request.param, monkeypatch)


@pytest.fixture
def cuda(request, monkeypatch):
    yield from _selected(request.param, monkeypatch)


@pytest.fixture
def virtual(request, monkeypatch):
    yield from _selected(request.param, monkeypatch)


@pytest.fixture
def kernel(request, monkeypatch):
    yield from _selected(request.param, monkeypatch)


def _selected(name, monkeypatch):
    if name in cpu.KERNELS:
        monkeypatch.setattr(cpu, "chosen", cpu.named(name))
        yield Device(name, np)
    elif name == "gpu":
        yield Device(name, sys.modules["cupy"])
    else:
        with sys.modules["cupy"].cuda.Device(VIRTUAL_DEVICES[name]):
            yield Device(name, sys.modules["cupy"])
        virtual_gpu.run_everything()  # so that a fault in deferred work fails this test


@pytest.fixture(autouse=True)
def _default_threads():
    yield
    fastjl.set_num_threads(None)
