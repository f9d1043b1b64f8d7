"""What torch's tracers need of operators. Nothing here imports torch."""

import itertools
import sys
from collections.abc import Callable, Mapping
from typing import Any, TypeVar
from weakref import WeakValueDictionary

Function = TypeVar("Function", bound=Callable[..., object])

by_token: WeakValueDictionary[str, Any] = WeakValueDictionary()
_numbers = itertools.count()


def token_for(operator: object) -> str:
    """Stands for it where torch.compile takes only plain data. Empty if made within a trace."""
    compiler = sys.modules.get("torch.compiler")
    if hasattr(compiler, "is_dynamo_compiling") and compiler.is_dynamo_compiling():  # type: ignore[union-attr]
        return ""
    by_token[token := str(next(_numbers))] = operator
    return token


def constant_when_compiled(function: Function) -> Function:
    """Lets torch.compile run a pure function once and keep its result, instead of tracing it.

    The result must be plain data.
    This is the mark that `torch.compiler.assume_constant_result` sets.
    """
    vars(function)["_dynamo_marked_constant"] = True
    # torch 2.5 stores the result in a global of this name, which must not be the function's own.
    function.__code__ = function.__code__.replace(co_name=f"{function.__name__}_constant")
    return function


def is_symbol(x: object) -> bool:
    """Whether it is a proxy of torch.fx.symbolic_trace, which has no shape to check."""
    return _is_proxy_class(type(x))


@constant_when_compiled
def _is_proxy_class(kind: type) -> bool:
    module = sys.modules.get("torch.fx.proxy")
    return module is not None and issubclass(kind, module.Proxy)


def first_of(parts: Any) -> Any:
    """The first value, or None. torch.compile 2.8 cannot trace `next` with a default."""
    for part in parts.values() if isinstance(parts, Mapping) else parts:
        return part
    return None


def symbol_among(parts: object) -> Any:
    """The parts themselves or the first of them, if that is a symbol. Otherwise None."""
    if isinstance(parts, (dict, list, tuple)):  # torch.compile cannot trace `|` on these
        parts = first_of(parts)
    return parts if is_symbol(parts) else None


def recorded(symbol: Any, method: str, *arguments: object, **options: object) -> Any:
    """Adds a call of the first argument's method to the symbol's graph."""
    return symbol.tracer.create_proxy("call_method", method, arguments, options)
