"""The code in the manual's pages. As a program, it runs one page in a given folder."""

import re
import sys
from pathlib import Path

from tests.support import ON_VIRTUAL_GPU, ROOT, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
_CODE = r"^```python\n((?:(?!```).*\n)*)```\n"


def python_blocks(page):
    return re.findall(_CODE, page.read_text(), re.M)


def shown_output(page):
    """That of the text blocks that directly follow code."""
    found = re.findall(_CODE + r"\n```text\n((?:(?!```).*\n)*)```", page.read_text(), re.M)
    return "".join(output for _, output in found)


def run(page, folder, on_real_gpu=False):
    """A page's blocks share one interpreter. Those that use CuPy get the virtual GPU by default."""
    code = "\n".join(python_blocks(page))
    if "import cupy" in code and not on_real_gpu:
        code = ON_VIRTUAL_GPU + code
    return run_python(code, cwd=folder, PYTHONPATH=str(ROOT), MPLBACKEND="agg")


if __name__ == "__main__":
    page, folder = map(Path, sys.argv[1:])
    print(run(page, folder).stdout, end="")
    for saved_operator in folder.glob("*.json"):
        saved_operator.unlink()
