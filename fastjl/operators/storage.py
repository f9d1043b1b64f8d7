"""Loads saved operators, and refuses any other file."""

import json
import os
from typing import NamedTuple

from fastjl import checks
from fastjl.operators import recipes
from fastjl.operators.file_format import (
    FORMAT,
    MAX_BYTES,
    MAX_BYTES_WITH_COLUMNS,
    MAX_DEPTH,
    VERSION_WITH_COLUMNS,
    check_depth,
    checksum,
    describe,
)
from fastjl.operators.operator import Operator

_FIELDS = {"format", "version", "operator", "sha256"}


def load(path: "str | os.PathLike[str]") -> Operator:
    """Read an operator that `Operator.save` wrote. Any other file raises ValueError.

    Parameters
    ----------
    path : str or path
        The file. Nothing in it is executed or unpickled.

    Returns
    -------
    Operator
        The same matrix, on any machine and in any later release.

    Examples
    --------
    >>> import tempfile, fastjl
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fastjl.gaussian(8, 100, seed=3).save(f"{folder}/A.json")
    ...     fastjl.load(f"{folder}/A.json")
    gaussian(m=8, n=100, seed=3)
    """
    return load_with_columns(path).operator


class Saved(NamedTuple):
    operator: Operator
    columns: list[str] | None  # the names that `fastjl embed` keeps from a table


def load_with_columns(path: "str | os.PathLike[str]") -> Saved:
    with open(os.fspath(path), "rb") as file:
        content = file.read(MAX_BYTES_WITH_COLUMNS + 1)
    try:
        return decoded(content)
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"cannot load an operator from {os.fspath(path)}: {error}") from error


def _check_length(content: bytes, most: int) -> None:
    if len(content) > most:
        raise ValueError(f"it is over {most} bytes long; expected a short JSON file")


def decoded(content: bytes) -> Saved:
    _check_length(content, MAX_BYTES_WITH_COLUMNS)
    try:
        document = json.loads(content)  # given bytes, this detects UTF-16 and byte-order marks
    except RecursionError:
        raise ValueError(f"it is nested too deeply; expected at most {MAX_DEPTH} levels") from None
    except ValueError as error:
        raise ValueError(f"it is not valid JSON ({error})") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'expected a JSON object with "format": "{FORMAT}"')
    recipes.check_version(document.get("version"), VERSION_WITH_COLUMNS)
    has_columns = document["version"] == VERSION_WITH_COLUMNS
    fields = _FIELDS | {"columns"} if has_columns else _FIELDS
    if set(document) != fields:
        raise ValueError(f"expected the fields {sorted(fields)}, got {sorted(document)[:8]}")
    if not has_columns:
        _check_length(content, MAX_BYTES)
    operator, columns = _build(document["operator"], 0), document.get("columns")
    kinds = [*map(type, columns)] if isinstance(columns, list) else []
    if has_columns and not kinds.count(str) == len(kinds) == operator.shape[1]:
        raise ValueError(f"its columns must be a list of {operator.shape[1]} names")
    description = describe(operator._recipe, 0, [])
    # A parameter left out would be filled in, and a seed left out drawn at random.
    if description != document["operator"]:
        raise ValueError("it lacks parameters; expected every one that save() writes")
    if checksum(description, columns) != document["sha256"]:
        raise ValueError("its checksum does not match its parameters, so it is damaged or edited")
    return Saved(operator, columns)


def _build(description: object, depth: int) -> Operator:
    check_depth(depth)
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
        parameters[name] = _build(value, depth + 1) if isinstance(value, dict) else value
    operator: Operator = recipes.restore(recipes.FORMAT_VERSION, description["kind"], parameters)
    return operator
