"""Each planted fault makes a test fail."""

import re

import pytest

from tests.cuda.planted_faults import FAULTS
from tests.support import ROOT, run_python

pytestmark = [pytest.mark.virtual, pytest.mark.parametrize("name", FAULTS)]


def test_it_can_still_be_planted(name):
    fault = FAULTS[name]
    assert fault.right in (ROOT / fault.path).read_text()


@pytest.mark.slow
def test_it_is_noticed(name):
    file, selection = FAULTS[name].noticed_by.split(" ", 1)
    options = "-qx", "--tb=line", "-p", "tests.cuda.planted_faults", "-p", "no:cacheprovider"
    arguments = *options, f"tests/{file}", "-m", "virtual", "-k", selection
    code = "import pytest; pytest.main()"
    report = run_python(code, *arguments, PLANTED_FAULT=name, PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")
    assert re.search(r"^1 failed", report.stdout, re.M), report.stdout
    # It must be the fault that shows, and not a mistake in planting it.
    assert not re.search("CompileException|NameError|SyntaxError|no longer has", report.stdout)
