"""The manual's code prints what its pages show, and the reference is complete."""

import re

import pytest

import fastjl
from tests import pages
from tests.devices import on_either_gpu
from tests.pages import PAGES, python_blocks
from tests.support import ROOT


def parameters_of(page):
    code = "".join(python_blocks(page))
    marks = [pytest.mark.heavy] if "import torch" in code else []
    if "import cupy" in code:
        return on_either_gpu(page, page.name, marks)
    return [pytest.param(page, id=page.name, marks=marks)] if code else []


@pytest.mark.parametrize("page", [each for page in PAGES for each in parameters_of(page)])
def test_its_code_prints_what_a_page_shows(page, tmp_path, pytestconfig):
    result = pages.run(page, tmp_path, on_real_gpu=pytestconfig.option.gpu)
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
