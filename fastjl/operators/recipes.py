"""The kind and parameters that name an operator, and the way back from them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from fastjl import checks

FORMAT_VERSION = 1

Builder = TypeVar("Builder", bound=Callable[..., Any])
_BUILDERS: dict[str, Callable[..., Any]] = {}


@dataclass(frozen=True)
class Recipe:
    """Parameters are the builder's keywords with every default resolved. Some are operators."""

    kind: str
    parameters: dict[str, Any]


def builds(kind: str) -> Callable[[Builder], Builder]:
    """Registers the function that makes operators of this kind. Kinds are stored by users."""

    def register(builder: Builder) -> Builder:
        _BUILDERS[kind] = builder
        return builder

    return register


def restore(version: int, kind: str, parameters: dict[str, Any]) -> Any:
    """Pickles name this function, so it must keep its module, name and arguments."""
    check_version(version)
    return _BUILDERS[checks.choice("kind", kind, _BUILDERS)](**parameters)


def check_version(version: Any) -> None:
    if checks.integer("the format version", version) > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {version}, and this fastjl reads up to {FORMAT_VERSION}: "
            "upgrade fastjl"
        )
