"""The kind and parameters that name an operator, and the way back from them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from fastjl import checks

FORMAT_VERSION = 1

Constructor = Callable[..., Any]


@dataclass(frozen=True)
class Recipe:
    """Parameters are the constructor's arguments, with defaults resolved. Some are operators."""

    kind: str
    parameters: dict[str, Any]

    @classmethod
    def of(cls, constructor: Constructor, arguments: Mapping[str, object]) -> "Recipe":
        """Give it `locals()`, once each argument has been replaced by its checked value."""
        names = _parameter_names(constructor)
        return cls(constructor.__name__, {name: arguments[name] for name in names})

    def seeds(self) -> tuple[int, ...]:
        """Its own, and those of all the operators that it is made of, in ascending order."""
        waiting, seen = [self], {}
        while waiting:
            if id(each := waiting.pop()) not in seen:  # a part may be shared many times over
                seen[id(each)] = each.parameters.get("seed")
                parts = each.parameters.values()
                waiting += [part._recipe for part in parts if hasattr(part, "_recipe")]
        return tuple(sorted({seed for seed in seen.values() if seed is not None}))

    def check_listed(self) -> None:
        if not is_listed(self.kind):
            raise TypeError(
                f"an operator of kind {self.kind!r} could not be loaded again: "
                "add its constructor to fastjl/families/kinds.py"
            )


def _parameter_names(constructor: Constructor) -> tuple[str, ...]:
    code = constructor.__code__  # much quicker than inspect.signature
    return code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]


def _kinds() -> Mapping[str, Constructor]:
    # The one import that runs upward: pickles name `restore` here, and it must reach every family.
    from fastjl.families.kinds import KINDS

    return KINDS


def is_listed(kind: str) -> bool:
    return kind in _kinds()


def restore(version: int, kind: str, parameters: dict[str, Any]) -> Any:
    """Pickles name this function, so it must keep its module, name and arguments."""
    check_version(version)
    return _kinds()[checks.choice("kind", kind, _kinds())](**parameters)


def check_version(version: object, newest: int = FORMAT_VERSION) -> None:
    if checks.integer("the format version", version) > newest:
        raise ValueError(
            f"it has format version {version}, and this fastjl reads up to {newest}: upgrade fastjl"
        )
