"""What torch.compile needs of the code that it traces. Nothing here imports torch.

It traces a call from `Operator.apply` until that reaches one of our operations, and it traces the
making of derived operators such as `A.T` and `2 * A`. In torch 2.8 that code cannot use `vars`,
`locals`, `complex`, `|` between types, or `next` with a default.
"""

import itertools
import sys
from collections.abc import Callable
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
