"""Finds a module's public names, and checks what `help()` says about them."""

import doctest
import inspect
import re

import fastjl


def documented(module, names):
    """Those of the names that are functions or classes, and the classes' public members."""
    things = ((name, getattr(module, name)) for name in names)
    found = {name: x for name, x in things if inspect.isfunction(x) or inspect.isclass(x)}
    return found | dict(pair for x in found.values() if inspect.isclass(x) for pair in _members(x))


def _members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("fastjl")]
    for name in {name for base in ours for name in vars(base) if not name.startswith("_")}:
        member = getattr(kind, name)
        is_code = inspect.isroutine(member) or isinstance(member, property)
        if is_code and not name.startswith("set_"):  # scikit-learn adds those
            yield f"{kind.__name__}.{name}", member


def section(text, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=\n\n\w+\n---|\Z)", text, re.M | re.S)
    return found[1] if found else ""


def listed(text, title):
    lines = re.findall(r"^(\w[\w, ]*) :", section(text, title), re.M)
    return [name for line in lines for name in line.split(", ")]


def check_description(thing):
    text = inspect.getdoc(thing)
    assert len(text.split("\n\n")[0].split()) >= 4
    if inspect.isroutine(thing) or section(text, "Parameters"):
        signature = inspect.signature(thing)
        assert listed(text, "Parameters") == [p for p in signature.parameters if p != "self"]
        returns_nothing = signature.return_annotation in (None, "None")
        assert inspect.isclass(thing) or returns_nothing or "Returns" in text
    elif inspect.isclass(thing) and not issubclass(thing, fastjl.Operator):
        assert listed(text, "Attributes") == list(thing.__annotations__)


def check_example(thing):
    example = doctest.DocTestParser().get_doctest(thing.__doc__, {}, str(thing), None, 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted >= 2 and result.failed == 0
