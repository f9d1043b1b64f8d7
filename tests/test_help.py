"""`help()` explains every public name, and its examples run."""

import doctest
import inspect
import re
import typing

import pytest

import fastjl
import fastjl.sklearn
import fastjl.torch


def _public():
    for module in (fastjl, fastjl.bounds, fastjl.torch):
        yield from ((name, getattr(module, name)) for name in module.__all__)
    yield "FastRandomProjection", fastjl.sklearn.FastRandomProjection


def _members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("fastjl")]
    for name in {name for base in ours for name in vars(base) if not name.startswith("_")}:
        member = getattr(kind, name)
        is_code = inspect.isroutine(member) or isinstance(member, property)
        if is_code and not name.startswith("set_"):  # scikit-learn adds those
            yield f"{kind.__name__}.{name}", member


NAMES = {name: x for name, x in _public() if inspect.isfunction(x) or inspect.isclass(x)}
NAMES |= dict(member for x in NAMES.values() if inspect.isclass(x) for member in _members(x))
MAIN = ["sors", "block_sors", "fwht", "min_dim", "distortion", "recover", "load", "Operator.apply"]


def section(text, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=\n\n\w+\n---|\Z)", text, re.M | re.S)
    return found[1] if found else ""


def listed(text, title):
    lines = re.findall(r"^(\w[\w, ]*) :", section(text, title), re.M)
    return [name for line in lines for name in line.split(", ")]


@pytest.mark.parametrize("name", sorted(NAMES))
def test_it_says_what_it_is_for_and_what_it_takes(name):
    thing, text = NAMES[name], inspect.getdoc(NAMES[name])
    assert len(text.split("\n\n")[0].split()) >= 4
    if inspect.isroutine(thing) or section(text, "Parameters"):
        signature = inspect.signature(thing)
        assert listed(text, "Parameters") == [p for p in signature.parameters if p != "self"]
        assert inspect.isclass(thing) or signature.return_annotation is None or "Returns" in text
    elif inspect.isclass(thing) and not issubclass(thing, fastjl.Operator):
        assert listed(text, "Attributes") == list(thing.__annotations__)


@pytest.mark.parametrize("name", [n for n in fastjl.bounds.__all__ if n[0].islower()])
def test_a_bound_shows_its_formula_and_source(name):
    text = inspect.getdoc(NAMES[name])
    assert "::\n\n    " in section(text, "Notes")
    assert section(text, "References") or name == "min_dim"


def check_example(thing):
    example = doctest.DocTestParser().get_doctest(thing.__doc__, {}, str(thing), None, 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted >= 2 and result.failed == 0


@pytest.mark.parametrize("name", sorted({*MAIN, *(n for n in NAMES if ">>>" in NAMES[n].__doc__)}))
def test_its_example_runs(name):
    check_example(NAMES[name])


def test_the_package_opens_with_an_example():
    check_example(fastjl)


def test_seed_is_a_type_at_run_time_too():
    def annotated(seed: fastjl.Seed | str): ...

    assert {int, str, type(None)} < set(typing.get_args(typing.get_type_hints(annotated)["seed"]))
