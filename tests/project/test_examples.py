"""The examples and the docs' code run, and show what they say they do."""

import re

import pytest

from examples import demo, least_squares, manifolds, photograph_recovery
from tests.support import ON_VIRTUAL_GPU, ROOT, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S)


def test_demo(capsys):
    worst = demo.main(crops=40, side=160, m=512)
    assert len(worst) == 4 and max(worst.values()) < 0.3
    assert "CPU kernel: numpy" not in capsys.readouterr().out


def test_manifolds():
    for results in manifolds.main().values():
        (first, _), *_, (last, geodesic) = results
        assert last < first / 3 and geodesic < 0.03


def test_photograph_recovery():
    error, estimate = photograph_recovery.main(64)
    assert error < 0.15 and estimate == pytest.approx(error, rel=0.1)


def test_least_squares():
    results = least_squares.main()
    assert results["preconditioned"][0] < 40
    assert results["preconditioned"][1] < 1e-8 < results["plain"][1]


@pytest.mark.heavy
def test_gradients():
    from examples import gradients

    assert max(gradients.main().values()) < 0.15


@pytest.mark.heavy
def test_similar_texts():
    """It downloads the model."""
    from examples import similar_texts

    texts = similar_texts.headlines()[:40]
    nearest = similar_texts.main("Mother Teresa is very ill", texts)
    assert all("Teresa" in text for text in nearest[:3])
    assert sum("Teresa" in text for text in texts) < len(texts) / 2


def with_marks(page):
    code = "".join(python_blocks(page))
    needs = {"import cupy": pytest.mark.virtual, "import torch": pytest.mark.heavy}
    marks = [mark for line, mark in needs.items() if line in code]
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", [with_marks(page) for page in PAGES if python_blocks(page)])
def test_docs_run(page, tmp_path):
    """A page's blocks share one interpreter. Those that use CuPy get the virtual GPU."""
    code = "\n".join(python_blocks(page))
    if "import cupy" in code:
        code = ON_VIRTUAL_GPU + code
    assert run_python(code, cwd=tmp_path, PYTHONPATH=str(ROOT)).stderr == ""


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
