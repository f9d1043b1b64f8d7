"""One fixture, `device`, runs a test on every back end."""

import importlib
from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import fastjl
from fastjl import extension
from fastjl.backends import cpu
from tests.cuda import stand_in

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="test on real CuPy; fails with no GPU")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: takes more than a few seconds")
    config.addinivalue_line("markers", "gpu: runs on real CuPy, and is selected by --gpu alone")
    if extension.missing_reason:
        raise pytest.UsageError(
            f"the tests need the native kernels, but {extension.missing_reason}"
        )
    if config.getoption("--gpu") and not (cuda := fastjl.info()["cuda"])["available"]:
        raise pytest.UsageError(f"--gpu needs a GPU: {cuda['reason']}")


def pytest_generate_tests(metafunc):
    cuda = ["shim", pytest.param("gpu", marks=pytest.mark.gpu)]
    choices = {
        "device": [*cpu.usable_kernels(), *cuda],
        "cuda": cuda,
        "kernel": cpu.usable_kernels(),
    }
    for fixture, names in choices.items():
        if fixture in metafunc.fixturenames:
            metafunc.parametrize(fixture, names, indirect=True)


def pytest_collection_modifyitems(config, items):
    items[:] = [item for item in items if bool(item.get_closest_marker("gpu")) == config.option.gpu]


class Device:
    def __init__(self, name, xp):
        self.name, self.xp, self.is_cpu = name, xp, xp is np

    def put(self, values):
        return np.array(values, order="K") if self.is_cpu else self.xp.asarray(values)

    def get(self, values):
        assert type(values) is self.xp.ndarray
        return values if self.is_cpu else values.get()


@pytest.fixture
def device(request, monkeypatch):
    yield from _selected(request.param, monkeypatch)


@pytest.fixture
def cuda(request, monkeypatch):
    yield from _selected(request.param, monkeypatch)


@pytest.fixture
def kernel(request, monkeypatch):
    yield from _selected(request.param, monkeypatch)


def _selected(name, monkeypatch):
    if name in cpu.KERNELS:
        monkeypatch.setattr(cpu, "_chosen", cpu.named(name))
    with stand_in.installed() if name == "shim" else nullcontext():
        yield Device(name, np if name in cpu.KERNELS else importlib.import_module("cupy"))


@pytest.fixture(autouse=True)
def _default_threads():
    yield
    fastjl.set_num_threads(None)
