"""The manual's code prints what its pages show, and the reference is complete."""

import re

import pytest

import fastjl
from tests import pages
from tests.pages import PAGES, python_blocks
from tests.support import ROOT


def with_marks(page):
    code = "".join(python_blocks(page))
    needs = {"import cupy": pytest.mark.virtual, "import torch": pytest.mark.heavy}
    marks = [mark for line, mark in needs.items() if line in code]
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", [with_marks(page) for page in PAGES if python_blocks(page)])
def test_its_code_prints_what_a_page_shows(page, tmp_path):
    result = pages.run(page, tmp_path)
    assert (result.stdout, result.stderr) == (pages.shown_output(page), "")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere_in_the_repository(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference" / "index.rst").read_text()
    listed = {*re.findall(r"^   ([\w.]+)$", text, re.M), *re.findall(r"``([\w.]+)``", text)}
    names = {*fastjl.__all__, *(f"bounds.{name}" for name in fastjl.bounds.__all__)}
    assert names - listed == {"bounds"}
