"""Saved operators: the JSON format of docs/reproducibility.md."""

import hashlib
import json
import os
from typing import TYPE_CHECKING, Any

from fastjl import checks
from fastjl.files import replaced_atomically
from fastjl.operators import recipes

if TYPE_CHECKING:
    from fastjl.operators.operator import Operator

FORMAT = "fastjl-operator"
MAX_BYTES = 2**20
MAX_DEPTH = 64
MAX_PARTS = 512
_FIELDS = {"format", "version", "operator", "sha256"}


def save(operator: "Operator", path: "str | os.PathLike[str]") -> None:
    description = _describe(operator, 0, [])
    document = {
        "format": FORMAT,
        "version": recipes.FORMAT_VERSION,
        "operator": description,
        "sha256": _checksum(description),
    }
    with replaced_atomically(path) as file:
        file.write(json.dumps(document, indent=2).encode("ascii") + b"\n")


def load(path: "str | os.PathLike[str]") -> "Operator":
    """Reads an operator written by `Operator.save`. Raises ValueError for any other file."""
    with open(os.fspath(path), "rb") as file:
        content = file.read(MAX_BYTES + 1)
    try:
        return _parse(content)
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"cannot load an operator from {os.fspath(path)}: {error}") from error


def _parse(content: bytes) -> "Operator":
    if len(content) > MAX_BYTES:
        raise ValueError(f"it is over {MAX_BYTES} bytes long; expected a short JSON file")
    try:
        document = json.loads(content)  # given bytes, this detects UTF-16 and byte-order marks
    except RecursionError:
        raise ValueError(f"it is nested too deeply; expected at most {MAX_DEPTH} levels") from None
    except ValueError as error:
        raise ValueError(f"it is not valid JSON ({error})") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'expected a JSON object with "format": "{FORMAT}"')
    recipes.check_version(document.get("version"))
    if set(document) != _FIELDS:
        raise ValueError(f"expected the fields {sorted(_FIELDS)}, got {sorted(document)[:8]}")
    operator = _build(document["version"], document["operator"], 0)
    description = _describe(operator, 0, [])
    # A parameter left out would be filled in, and a seed left out drawn at random.
    if description != document["operator"]:
        raise ValueError("it lacks parameters; expected every one that save() writes")
    if _checksum(description) != document["sha256"]:
        raise ValueError("its checksum does not match its parameters, so it is damaged or edited")
    return operator


def _checksum(description: dict[str, Any]) -> str:
    canonical = json.dumps(description, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode("ascii")).hexdigest()


def _check_depth(depth: int) -> None:
    if depth >= MAX_DEPTH:
        raise ValueError(f"the operator is nested too deeply; expected at most {MAX_DEPTH} levels")


def _describe(operator: Any, depth: int, seen: list[str]) -> dict[str, Any]:
    recipe = operator._recipe
    _check_depth(depth)
    seen.append(recipe.kind)
    if len(seen) > MAX_PARTS:
        raise ValueError(f"the operator has too many parts; expected at most {MAX_PARTS}")
    if recipe.kind == "matrix":
        raise TypeError(
            "this operator holds a matrix of your own, and a saved file holds only parameters "
            "and seeds; pickle it instead"
        )
    parameters = {
        name: _describe(value, depth + 1, seen) if hasattr(value, "_recipe") else value
        for name, value in recipe.parameters.items()
    }
    return {"kind": recipe.kind, "parameters": parameters}


def _build(version: int, description: Any, depth: int) -> "Operator":
    _check_depth(depth)
    if (
        not isinstance(description, dict)
        or set(description) != {"kind", "parameters"}
        or not isinstance(description["parameters"], dict)
    ):
        raise ValueError(f"expected a kind and its parameters, got {checks.described(description)}")
    parameters = {}
    for name, value in description["parameters"].items():
        if isinstance(value, list):
            raise ValueError(f"{name} is a list; expected a number, a word or an operator")
        parameters[name] = _build(version, value, depth + 1) if isinstance(value, dict) else value
    operator: Operator = recipes.restore(version, description["kind"], parameters)
    return operator
