"""Lets the steps of a prepared call keep their plans in that call, so that they need no cache.

A call always has arrays of the same forms, and so its steps meet only a few.
"""

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

T = TypeVar("T")
Plans: TypeAlias = dict[Hashable, Any]

of_running_call: ContextVar[Plans | None] = ContextVar("plans", default=None)


def planned(plan: Callable[..., T], *arguments: Hashable, key: Hashable = None) -> T:
    """plan(*arguments), worked out once for the running call. Outside a call, each time.

    A `key` stands in for a `plan` that the call must not hold on to.
    """
    plans, key = of_running_call.get(), (key or plan, arguments)
    if plans is None:
        return plan(*arguments)
    try:
        return plans[key]
    except KeyError:
        pass
    return plans.setdefault(key, plan(*arguments))
