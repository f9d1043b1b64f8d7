"""Decides which columns of a table are the features, or asks the user."""

import csv
import fnmatch
import io
import re
import shlex
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastjl.cli.readers.source import Found, Request, listed
from fastjl.stored.blocks import StoredRows

# The kinds of column that can be embedded. Any other is described in words of its own.
FLOATS, INTEGERS, BOOLEANS = "floats", "integers", "booleans"
WRITTEN = "numbers"  # in a text file, where only their values tell their kind
VECTORS, LISTS = "vectors", "lists of integers"
TEXT = "text"
_NUMBERS = FLOATS, INTEGERS, BOOLEANS, WRITTEN

_NO_FEATURE = re.compile(
    r"(?i:|unnamed: \d+|(__index_)?level_\d+(__)?|row(_?(id|number|nr))?|key|pk|uuid|group|split"
    r"|fold|cluster|category|date|time(stamp)?)"
    r"|(.*[\W_])?(?i:ids?|idx|index|labels?|targets?|class)|.*[a-z](Id|ID|Index|Label)"
)
_FEWEST_COUNTED_ROWS, _FEWEST_NUMBERED = 8, 8
_MOST_EXPLAINED = 6


class Table(NamedTuple):
    kinds: dict[str, str]  # by name
    rows_of: Callable[[list[str]], StoredRows]
    has_names: bool = True  # or else its columns are called 1, 2, ...
    row_names: Collection[str] = ()  # the columns that the file itself calls no data
    notes: Sequence[str] = ()


def found_in(table: Table, request: Request) -> Found:
    is_by_name = request.columns is not None and table.has_names and not request.transpose
    names = _selected(table, request, ignores_unknown=is_by_name)
    if is_by_name:
        assert request.columns is not None
        refuse_missing(names, request.columns)
        names = list(request.columns)
    elif request.key is None and (vector := _lone_vector(table, names)):
        names = [vector]
    if request.key is None and not is_by_name and (odd := _odd_columns(table, names)):
        raise _not_alike(table, odd | _odd_at_the_start(table, [n for n in names if n not in odd]))
    _check_kinds(table, names)

    rows, notes = table.rows_of(names), [*table.notes]
    are_numbers = table.kinds[names[0]] in _NUMBERS
    if request.key is None and not is_by_name and are_numbers:
        rows = _checked(rows, table, names)
    chosen = set(names)
    others = [name for name in table.kinds if name not in chosen]
    if others and request.key is None and not request.exclude:
        taken = f"the {len(names)} columns" if len(names) > 1 else "the column"
        notes.append(f"reading {taken} {listed(names)} of {request.path}, and not {listed(others)}")
    return Found(rows, notes, names if are_numbers and table.has_names else None)


def refuse_missing(names: Sequence[str], wanted: Sequence[str]) -> None:
    present = set(names)
    if missing := [name for name in wanted if name not in present]:
        raise ValueError(
            f"it lacks {len(missing)} of the columns that the operator was made for: "
            f"{listed(missing)}"
        )


def refuse_repeats(names: Sequence[str], wanted: Sequence[str]) -> None:
    counts = Counter(names) | Counter(wanted)
    if repeated := [name for name in dict.fromkeys(wanted) if counts[name] > 1]:
        raise ValueError(f"several of its columns have the same name: {listed(repeated)}")


def _selected(table: Table, request: Request, ignores_unknown: bool) -> list[str]:
    data = [name for name in table.kinds if name not in table.row_names]

    def matching(option: str, text: str) -> Iterator[str]:
        for pattern in [text] if text in table.kinds else next(csv.reader([text]), []):
            found = [pattern] if pattern in table.kinds else fnmatch.filter(data, pattern)
            if not (found or ignores_unknown):
                raise ValueError(f"{option} names {pattern!r}, but it has only {listed(data)}")
            yield from found

    excluded = {name for text in request.exclude for name in matching("--exclude", text)}
    names = data if request.key is None else dict.fromkeys(matching("--key", request.key))
    return [name for name in names if name not in excluded]


def _lone_vector(table: Table, names: list[str]) -> str | None:
    """As in a table of embeddings, beside their texts and identifiers."""
    if VECTORS not in table.kinds.values():
        return None
    others = [n for n in names if table.kinds[n] != TEXT and not _NO_FEATURE.fullmatch(n)]
    return others[0] if len(others) == 1 and table.kinds[others[0]] == VECTORS else None


def _odd_columns(table: Table, names: list[str]) -> dict[str, str]:
    """Each with the reason."""
    kinds = table.kinds
    if len(names) == 1:
        return {}
    odd = {name: kinds[name] for name in names if kinds[name] not in _NUMBERS}
    if table.has_names:
        # Alone, y is what models predict. Beside x it is a coordinate.
        responses = () if {"x", "X"} & kinds.keys() else ("y", "Y")
        plain = (name for name in names if name not in odd)
        odd |= {n: "by its name" for n in plain if n in responses or _NO_FEATURE.fullmatch(n)}
        odd |= dict.fromkeys(_unnumbered([n for n in names if n not in odd]), "by its name")
    counts = Counter(kinds[name] for name in names if name not in odd)
    usual = max(_NUMBERS, key=counts.__getitem__)
    odd |= {n: f"{kinds[n]} among {usual}" for n in names if n not in odd and kinds[n] != usual}
    return {name: odd[name] for name in names if name in odd}


def _unnumbered(names: list[str]) -> list[str]:
    """Such as `digit` beside pixel0 to pixel783."""
    others = [name for name in names if not re.search(r"\d", name)]
    is_clear = len(names) - len(others) >= max(_FEWEST_NUMBERED, 4 * len(others))
    return others if is_clear else []


class _Values:
    """Looks at the rows as they pass, for odd columns that neither names nor types betray."""

    def __init__(self, table: Table, names: list[str]) -> None:
        self._names, self._head = np.array(names, object), np.empty((0, len(names)))
        self._is_whole = np.full(len(names), table.kinds[names[0]] == WRITTEN)
        self._varies = np.zeros(len(names), bool)  # a constant changes no distance

    def odd_after(self, batch: NDArray[Any]) -> dict[str, str]:
        odd: dict[str, str] = {}
        if (room := _FEWEST_COUNTED_ROWS - len(self._head)) > 0:
            self._head = np.vstack([self._head, batch[:room].real])
            with np.errstate(invalid="ignore"):
                counts = (np.diff(self._head, axis=0) == 1).all(0)
            if len(batch) >= room and 2 * counts.sum() < len(counts):
                odd |= dict.fromkeys(self._names[counts], "counts the rows")
        if len(batch) and self._is_whole.any():
            for rows in (batch[:_FEWEST_COUNTED_ROWS], batch):  # most fail in the first few
                places = slice(None) if self._is_whole.all() else np.flatnonzero(self._is_whole)
                values = rows[:, places].real
                self._varies[places] |= (values != self._head[0, places]).any(0)
                self._is_whole[places] = ~(np.floor(values) < values).any(0)
            if not self._is_whole.all():
                whole, fractions = self._is_whole & self._varies, ~self._is_whole
                if whole.sum() <= fractions.sum():
                    odd = dict.fromkeys(self._names[whole], "integers among fractions") | odd
                else:
                    odd = dict.fromkeys(self._names[fractions], "fractions among integers") | odd
        return odd


def _odd_at_the_start(table: Table, names: list[str]) -> dict[str, str]:
    """So that one refusal names them all."""
    odd: dict[str, str] = {}
    if names:
        values, seen = _Values(table, names), 0
        for batch in table.rows_of(names).batches(2**16):
            odd |= values.odd_after(batch)
            if (seen := seen + len(batch)) >= _FEWEST_COUNTED_ROWS:
                break
    return odd


def _checked(rows: StoredRows, table: Table, names: list[str]) -> StoredRows:
    def batches(most_rows: int) -> Iterator[NDArray[Any]]:
        values = _Values(table, names)
        for batch in rows.batches(most_rows):
            if odd := values.odd_after(batch):
                raise _not_alike(table, odd)
            yield batch

    return replace(rows, batches=batches)


def _not_alike(table: Table, odd: dict[str, str]) -> ValueError:
    kinds, reasons = table.kinds, [f"{name!r} ({reason})" for name, reason in odd.items()]
    explained = ", ".join(reasons[:_MOST_EXPLAINED])
    explained += f" and {len(odd) - _MOST_EXPLAINED} more" * (len(odd) > _MOST_EXPLAINED)
    others = [name for name in odd if kinds[name] not in _NUMBERS]
    cures = []
    if any(kind in _NUMBERS for name, kind in kinds.items() if name not in odd):
        cures.append(f"{_option('--exclude', list(odd))} to leave them out")
    if len(others) < len(odd):
        unfit = f" {_option('--exclude', others)}" if others else ""
        cures.append(f"--key '*'{unfit} to embed all its numbers")
    lists = [name for name in others if kinds[name] in (VECTORS, LISTS)][:_MOST_EXPLAINED]
    cures += [f"{_option('--key', [name])} to embed that alone" for name in lists]
    if not cures:
        return ValueError(f"it has no column of numbers, only {explained}")
    return ValueError(f"its columns are not all alike: {explained}. Add {', or '.join(cures)}")


def _option(option: str, names: list[str]) -> str:
    """As a shell takes it."""
    csv.writer(text := io.StringIO(), lineterminator="").writerow(names)
    return option + ("=" if names[0].startswith("-") else " ") + shlex.quote(text.getvalue())


def _check_kinds(table: Table, names: list[str]) -> None:
    if not names:
        raise ValueError("it has no column to embed")
    for name in names:
        if (kind := table.kinds[name]) not in (*_NUMBERS, VECTORS, LISTS):
            raise ValueError(f"column {name!r} holds {kind}; expected numbers")
        if kind not in _NUMBERS and len(names) > 1:
            raise ValueError(f"column {name!r} holds {kind}, so it is read alone, with --key")
