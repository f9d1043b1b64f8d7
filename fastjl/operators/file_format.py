"""Writes a recipe in the JSON format of docs/reproducibility.md. storage.py reads it."""

import hashlib
import json
import os
from collections.abc import Sequence
from typing import Any

from fastjl.files import replaced_atomically
from fastjl.operators import recipes
from fastjl.operators.recipes import Recipe

FORMAT = "fastjl-operator"
VERSION_WITH_COLUMNS = 2  # version 1, and the names of a table's columns
MAX_BYTES, MAX_BYTES_WITH_COLUMNS = 2**20, 2**26
MAX_DEPTH = 64
MAX_PARTS = 512


def save(
    recipe: Recipe, path: "str | os.PathLike[str]", columns: Sequence[str] | None = None
) -> None:
    content = encoded(recipe, columns)
    with replaced_atomically(path) as file:
        file.write(content)


def encoded(recipe: Recipe, columns: Sequence[str] | None = None) -> bytes:
    description = describe(recipe, 0, [])
    document = {
        "format": FORMAT,
        "version": recipes.FORMAT_VERSION if columns is None else VERSION_WITH_COLUMNS,
        "operator": description,
        **({} if columns is None else {"columns": columns}),
        "sha256": checksum(description, columns),
    }
    content = json.dumps(document, indent=2).encode("ascii") + b"\n"
    if len(content) > MAX_BYTES_WITH_COLUMNS:
        raise ValueError(f"the columns' names take over {MAX_BYTES_WITH_COLUMNS} bytes")
    return content


def checksum(description: dict[str, Any], columns: Sequence[str] | None) -> str:
    content = description if columns is None else [description, columns]
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode("ascii")).hexdigest()


def check_depth(depth: int) -> None:
    if depth >= MAX_DEPTH:
        raise ValueError(f"the operator is nested too deeply; expected at most {MAX_DEPTH} levels")


def describe(recipe: Recipe, depth: int, seen: list[str]) -> dict[str, Any]:
    recipe.check_listed()
    check_depth(depth)
    seen.append(recipe.kind)
    if len(seen) > MAX_PARTS:
        raise ValueError(f"the operator has too many parts; expected at most {MAX_PARTS}")
    if recipe.kind == "matrix":
        raise TypeError(
            "this operator holds a matrix of your own, and a saved file holds only parameters "
            "and seeds; pickle it instead"
        )
    parameters = {
        name: describe(value._recipe, depth + 1, seen) if hasattr(value, "_recipe") else value
        for name, value in recipe.parameters.items()
    }
    return {"kind": recipe.kind, "parameters": parameters}
