"""What every reader of an input file is asked, and what it gives."""

import importlib
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np

from fastjl.backends.common.dtypes import DType, is_bfloat16
from fastjl.stored.blocks import Stored

_MOST_LISTED = 6


@dataclass(frozen=True)
class Request:
    """The options of `fastjl embed` that say what to read."""

    path: str
    key: str | None = None
    exclude: Sequence[str] = ()
    columns: Sequence[str] | None = None  # the names that were saved with the operator
    header: bool | None = None
    decimal: str | None = None
    transpose: bool = False
    flatten: bool = False
    last_axis: bool = False


class Found(NamedTuple):
    array: Stored
    notes: Sequence[str] = ()  # for the user, on how it was read
    columns: Sequence[str] | None = None  # the names along its last axis


# The stack keeps files open until all is embedded.
Reader: TypeAlias = Callable[[Request, ExitStack], Found]


@contextmanager
def explained(path: str) -> Iterator[None]:
    """Makes errors name the file, so that none is blamed on OUT."""
    try:
        yield
    except (ValueError, OSError, NotImplementedError) as error:
        if getattr(error, "filename", None) or str(error).startswith("cannot read "):
            raise
        raise ValueError(f"cannot read {path}: {error}") from error
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        IndexError,
        OverflowError,
        RuntimeError,
        SyntaxError,
        tokenize.TokenError,
    ) as error:
        raise ValueError(f"cannot read {path}: it is truncated or damaged ({error})") from error


def holds_numbers(dtype: DType) -> bool:
    return dtype.kind in "biufc" or is_bfloat16(dtype)


def narrowed(dtype: DType) -> DType:
    """The type in which such values are embedded. Extended precision is read as double."""
    if not holds_numbers(dtype):
        raise ValueError(f"it holds values of dtype {dtype}; expected numbers")
    return np.dtype({"g": "d", "G": "D"}.get(dtype.char, dtype))


def library(name: str, extra: str, path: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"reading {path} needs {name}: install the {extra} extra") from error


def refuse_key(key: str | None) -> None:
    if key is not None:
        raise ValueError("it holds one array without a name; leave out --key")


def listed(names: Sequence[str]) -> str:
    if len(names) > _MOST_LISTED:
        names = [*names[: _MOST_LISTED // 2], "...", *names[-_MOST_LISTED // 2 :]]
    return ", ".join(name or '""' for name in names)
