"""Each planted fault makes a test fail."""

import re

import pytest

from tests import forked_pytest
from tests.cuda.planted_faults import FAULTS
from tests.support import ROOT

pytestmark = pytest.mark.virtual
every_fault = pytest.mark.parametrize("name", FAULTS)


def report_on(fault, planted):
    """What the tests that should notice `fault` say, with the fault of that name planted."""
    file, selection = fault.noticed_by.split(" ", 1)
    options = "-qx", "--tb=line", "-p", "tests.cuda.planted_faults", "-p", "no:cacheprovider"
    arguments = *options, f"tests/{file}", "-m", "virtual", "-k", selection
    environment = {"PLANTED_FAULT": planted, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    return forked_pytest.report_of(*arguments, **environment)


@every_fault
def test_it_can_still_be_planted(name):
    fault = FAULTS[name]
    assert fault.right in (ROOT / fault.path).read_text()


@pytest.mark.slow
@every_fault
def test_it_is_noticed(name):
    report = report_on(FAULTS[name], planted=name)
    assert re.search(r"^1 failed", report, re.M), report
    # It must be the fault that shows, and not a mistake in planting it.
    assert not re.search("CompileException|NameError|SyntaxError|no longer has", report)


@pytest.mark.slow
def test_such_a_run_passes_with_no_fault():
    report = report_on(FAULTS["no wait for a table"], planted="")
    assert re.search(r"^\d+ passed", report, re.M), report
