"""The plug-in behind `pytest --gpu`. A missing package, a hang or a crash costs only its tests."""

import faulthandler
import importlib.util
import os
import sys

import pytest

MOST_SECONDS = 120  # for a test
_STDERR = pytest.StashKey()


def pytest_configure(config):
    """During a test, pytest captures even file 2, and loses the text if the process ends."""
    config.stash[_STDERR] = os.dup(2)


class _ModuleThatMayBeSkipped(pytest.Module):
    def collect(self):
        try:
            return super().collect()
        except self.CollectError as error:
            missing = error.__cause__
            package = isinstance(missing, ModuleNotFoundError) and missing.name.partition(".")[0]
            if package and not importlib.util.find_spec(package):
                pytest.skip(f"needs {package}")
            raise


def pytest_pycollect_makemodule(module_path, parent):
    return _ModuleThatMayBeSkipped.from_parent(parent, path=module_path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Under xdist, a new process takes over from one that ends here."""
    if hasattr(item.config, "workerinput"):
        faulthandler.dump_traceback_later(MOST_SECONDS, exit=True, file=item.config.stash[_STDERR])
    try:
        return (yield)
    finally:
        faulthandler.cancel_dump_traceback_later()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_teardown(item):
    try:
        return (yield)
    finally:
        cupy = sys.modules["cupy"]
        try:
            cupy.cuda.Device().synchronize()
        except Exception as error:  # after an illegal access, every later call would fail too
            if hasattr(item.config, "workerinput"):
                os.write(
                    item.config.stash[_STDERR], f"{item.nodeid} spoilt the GPU: {error}\n".encode()
                )
                os._exit(1)
            item.session.shouldstop = f"{item.nodeid} spoilt the GPU; -n 1 would go on"
            raise
        if cupy.get_default_memory_pool().free_bytes() > 2**30:  # other workers share the card
            cupy.get_default_memory_pool().free_all_blocks()
