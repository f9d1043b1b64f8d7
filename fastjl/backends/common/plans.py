"""Caches a kernel's launch plans inside the prepared call that is running.

A prepared call always has arrays of the same forms, so its kernels need only a few plans. Keeping
those with the call bounds their number, and frees them when it is evicted.
"""

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

T = TypeVar("T")
Plans: TypeAlias = dict[Hashable, Any]

of_running_call: ContextVar[Plans | None] = ContextVar("plans", default=None)


def planned(plan: Callable[..., T], *arguments: Hashable, key: Hashable = None) -> T:
    """plan(*arguments), computed once for the running call, or each time outside of a call.

    The cache is keyed by `plan`. Pass another `key` if that would make the call refer to its own
    map.
    """
    plans, key = of_running_call.get(), (key or plan, arguments)
    if plans is None:
        return plan(*arguments)
    try:
        return plans[key]
    except KeyError:
        pass
    return plans.setdefault(key, plan(*arguments))
