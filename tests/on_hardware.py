"""The plug-in behind `pytest --gpu`. A missing package, a hang or a crash costs only its tests."""

import faulthandler
import importlib.util
import os
import sys

import pytest

_MOST_SECONDS = 120  # for a test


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
        faulthandler.dump_traceback_later(_MOST_SECONDS, exit=True, file=sys.__stderr__)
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
                print(f"{item.nodeid} spoilt the GPU: {error}", file=sys.__stderr__, flush=True)
                os._exit(1)
            item.session.shouldstop = f"{item.nodeid} spoilt the GPU; -n 1 would go on"
            raise
        if cupy.get_default_memory_pool().free_bytes() > 2**30:  # other workers share the card
            cupy.get_default_memory_pool().free_all_blocks()
