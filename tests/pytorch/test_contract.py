"""Tensors keep the contract that arrays do."""

from tests.factories import every_operator
from tests.operators import test_contract as contract

pytestmark = every_operator

# All its tests that take a `device`, which here holds tensors.
globals().update(
    (name, test)
    for name, test in vars(contract).items()
    if name.startswith("test_") and "device" in test.__code__.co_varnames
)
