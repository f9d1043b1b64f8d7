"""`help()` explains every public name, and its examples run."""

import inspect
import typing

import pytest

import fastjl
import fastjl.sklearn
from tests.docstrings import check_description, check_example, documented, section

NAMES = {
    **documented(fastjl, fastjl.__all__),
    **documented(fastjl.bounds, fastjl.bounds.__all__),
    **documented(fastjl.sklearn, ["FastRandomProjection"]),
}
MAIN = ["sors", "block_sors", "fwht", "min_dim", "distortion", "recover", "load", "Operator.apply"]


@pytest.mark.parametrize("name", sorted(NAMES))
def test_it_says_what_it_is_for_and_what_it_takes(name):
    check_description(NAMES[name])


@pytest.mark.parametrize("name", [n for n in fastjl.bounds.__all__ if n[0].islower()])
def test_a_bound_shows_its_formula_and_source(name):
    text = inspect.getdoc(NAMES[name])
    assert "::\n\n    " in section(text, "Notes")
    assert section(text, "References") or name == "min_dim"


@pytest.mark.parametrize("name", sorted({*MAIN, *(n for n in NAMES if ">>>" in NAMES[n].__doc__)}))
def test_its_example_runs(name):
    check_example(NAMES[name])


def test_the_package_opens_with_an_example():
    check_example(fastjl)


def test_seed_is_a_type_at_run_time_too():
    def annotated(seed: fastjl.Seed | str): ...

    assert {int, str, type(None)} < set(typing.get_args(typing.get_type_hints(annotated)["seed"]))
