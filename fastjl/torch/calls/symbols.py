"""Takes the proxies of torch.fx.symbolic_trace, which have no shape, and records their calls."""

from collections.abc import Callable, Mapping
from typing import Any

from fastjl.operators.batching import Axis
from fastjl.operators.operator import Operator
from fastjl.operators.parts import values_of
from fastjl.torch.calls.names import name_of, operator_named


def apply(operator: Operator, X: Any, axis: Axis, out: Any, dtype: Any) -> Any:
    if isinstance(axis, str):
        return X.tracer.create_proxy("call_method", axis, (operator, X), {})
    options = {"out": out, "dtype": dtype}
    return X.tracer.create_proxy("call_method", "apply", (operator, X, axis), options)


def apply_parts(operator: Operator, parts: Any, out: Any, dtype: Any) -> Any:
    """The parts are one symbol, or a container of them."""
    symbol = next(iter(values_of(parts))) if isinstance(parts, list | Mapping) else parts
    options = {"out": out, "dtype": dtype}
    return symbol.tracer.create_proxy("call_method", "apply_parts", (operator, parts), options)


def call(function: Callable[..., Any], X: Any, *arguments: Any, **options: Any) -> Any:
    return X.tracer.create_proxy("call_function", function, (X, *arguments), options)


def node_for(operator: Operator, tracer: Any) -> Any:
    return tracer.create_node("call_function", operator_named, (name_of(operator),), {})
