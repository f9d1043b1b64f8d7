"""Makes a process look like one on a machine with a single H100, for rehearsing the GPU report."""

import importlib.machinery
import importlib.util
import os
import sys

from tests import virtual_gpu
from tests.virtual_gpu import devices


class _AfterTorch:
    """Gives torch its kernels once it is imported. Importing it here would slow every process."""

    def find_spec(self, name, path=None, target=None):
        if name != "torch":
            return None
        spec = importlib.machinery.PathFinder.find_spec(name)
        execute = spec.loader.exec_module

        def execute_and_install(module):
            execute(module)
            importlib.import_module("tests.virtual_gpu.torch_kernels").install()

        spec.loader.exec_module = execute_and_install
        return spec


def install():
    if os.environ.get("CUDA_VISIBLE_DEVICES") == "":
        return
    devices.DEVICES = (devices.DEVICES[devices.LIKE_H100],)
    virtual_gpu.install()
    if importlib.util.find_spec("torch"):
        virtual_gpu.torch_runtime.install()
        sys.meta_path.insert(0, _AfterTorch())
