"""Runs pytest in a new process, which is forked from one that has already imported the libraries.

fastjl is not among them, so each run imports it afresh.
"""

import gc
import multiprocessing
import os
import tempfile
from pathlib import Path

import pytest

_LIBRARIES = ["hypothesis", "ml_dtypes", "scipy.fft", "scipy.sparse.linalg", "tests.virtual_gpu"]
_ROOT = Path(__file__).parents[1]  # tests.support has it too, but imports fastjl


def report_of(*arguments, timeout=240, **environment):
    """What pytest prints for these arguments, with these additions to the environment."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, *_LIBRARIES])
    with tempfile.NamedTemporaryFile("r") as report:
        process = context.Process(target=_run, args=(arguments, environment, report.name))
        process.start()
        process.join(timeout)
        if process.is_alive():
            process.kill()
            raise TimeoutError(f"pytest took over {timeout} s:\n{report.read()}")
        return report.read()


def _run(arguments, environment, report_path):
    gc.freeze()  # or each collection would walk through, and so copy, all that was inherited
    os.environ.update(environment)
    os.chdir(_ROOT)
    report = os.open(report_path, os.O_WRONLY)
    for stream in (1, 2):
        os.dup2(report, stream)
    pytest.main(list(arguments))
