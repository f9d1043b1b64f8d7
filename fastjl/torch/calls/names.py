"""Names operators by text, because a torch graph can hold no other kind of Python object.

A name describes its operator, so an exported graph works in another process. Only a caller's own
matrix is named by a token, which means nothing once that matrix's operator is gone. Saved programs
hold names, so their form may not change.
"""

import json
import uuid
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

from fastjl.operators import recipes
from fastjl.operators.file_format import MAX_DEPTH
from fastjl.operators.operator import Operator
from fastjl.tracing import by_token, constant_when_compiled

_MOST_CHARACTERS = 2**16
_MOST_REBUILT = 64  # operators that only graphs still use, whose tables are kept

_names: WeakKeyDictionary[Operator, str] = WeakKeyDictionary()
_alive: WeakValueDictionary[str, Operator] = WeakValueDictionary()


def name_of(operator: Operator) -> str:
    if operator._token:
        return _name_for(operator._token)
    recipe = operator._recipe  # of a derived operator that torch.compile is making in its trace
    return _spelled(recipe.kind, _fields(recipe))


@constant_when_compiled
def _name_for(token: str) -> str:
    operator = by_token[token]
    name = _names.get(operator) or _names.setdefault(operator, _new_name(operator))
    _alive.setdefault(name, operator)  # an equal operator that held the name may be gone
    return name


def _new_name(operator: Operator) -> str:
    recipe = operator._recipe
    if recipe.kind != "matrix" and recipes.is_listed(recipe.kind):
        name = _spelled(recipe.kind, _fields(recipe))
        if len(name) <= _MOST_CHARACTERS and name.count("[") <= MAX_DEPTH:
            return name
    return json.dumps({"token": uuid.uuid4().hex, "shape": operator.shape})


def _fields(recipe: recipes.Recipe) -> list[tuple[str, str]]:
    return [
        (key, name_of(value) if isinstance(value, Operator) else _as_json(value))
        for key, value in recipe.parameters.items()
    ]


@constant_when_compiled
def _as_json(value: object) -> str:
    return json.dumps(value)


def _spelled(kind: str, fields: list[tuple[str, str]]) -> str:
    """As `json.dumps` would write [kind, version, parameters]."""
    listed = ", ".join(f'"{key}": {text}' for key, text in fields)
    return f'["{kind}", {recipes.FORMAT_VERSION}, {{{listed}}}]'


def operator_named(name: str) -> Operator:
    return _alive.get(name) or _rebuilt(name)


@lru_cache(_MOST_REBUILT)
def _rebuilt(name: str) -> Operator:
    description = json.loads(name)
    if isinstance(description, dict):
        raise RuntimeError(
            f"this graph uses an operator of shape {tuple(description['shape'])} that holds a "
            "matrix of your own. Keep that operator alive, and run the graph in the same process"
        )
    kind, version, parameters = description
    arguments = {key: _argument(value) for key, value in parameters.items()}
    operator: Operator = recipes.restore(version, kind, arguments)
    return operator


def _argument(value: Any) -> Any:
    return operator_named(json.dumps(value)) if isinstance(value, list | dict) else value
