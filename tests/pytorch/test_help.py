"""`help()` explains every name of `fastjl.torch`, and its examples run."""

import pytest

import fastjl.torch
from tests.docstrings import check_description, check_example, documented

NAMES = documented(fastjl.torch, fastjl.torch.__all__)


@pytest.mark.parametrize("name", sorted(NAMES))
def test_it_says_what_it_is_for_and_what_it_takes(name):
    check_description(NAMES[name])


@pytest.mark.parametrize("name", sorted(name for name in NAMES if ">>>" in NAMES[name].__doc__))
def test_its_example_runs(name):
    check_example(NAMES[name])
