"""Works out how a table of text is laid out from its first lines, or names the option to give."""

import csv
import gzip
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import IO, Any, NamedTuple

from fastjl.cli.readers.source import Request

GZIP_MAGIC, BLANKS = b"\x1f\x8b", " "
MISSING = ["", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None"]
_SEPARATORS = "\t", ";", "|", ",", BLANKS  # the first wins a tie
_FEWEST_LINES, _MOST_LINES, _SAMPLED_CHARACTERS = 16, 400, 2**17
_FEWEST_SORTED_NAMES = 8  # a point is sorted by chance once in 20,000 times
_NUMBER = re.compile(r"(?i)[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf(inity)?)")
_COMPLEX = re.compile(r"\(\S+j\)")  # as numpy.savetxt writes it
_INTEGER = re.compile(r"[+-]?\d+")


class Layout(NamedTuple):
    separator: str
    decimal: str
    start: int  # the byte at which the first point's line begins
    names: list[str] | None
    samples: list[str | None]  # for each column None if it holds numbers, or else one of its texts
    is_complex: bool
    has_numbered_header: bool


def is_gzip(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(2) == GZIP_MAGIC


def open_text(path: str) -> IO[str]:
    """Numbers are ASCII, so a name in another encoding does no harm."""
    opener: Any = gzip.open if is_gzip(path) else open
    return opener(path, "rt", encoding="utf-8", errors="surrogateescape", newline="")


def is_number(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field) or _COMPLEX.fullmatch(field))


def is_blank(line: str) -> bool:
    """A spreadsheet writes the separators of an empty row."""
    return not line.strip(' \t\r\n,;|"\x1a')


def fields_of(line: str, separator: str) -> list[str]:
    if separator == BLANKS:
        return [field.strip('"') for field in line.split()]
    with suppress(csv.Error):  # with the wrong separator, a field may be too long
        return [field.strip() for field in next(csv.reader([line], delimiter=separator), [])]
    return [line]


def is_comment(line: str, separator: str, width: int) -> bool:
    """A row may start with # too: as a word among words, or as a spreadsheet's #DIV/0!."""
    if not line.startswith("#"):
        return False
    return len(fields := fields_of(line, separator)) != width or not is_number(fields[-1])


def layout_of(request: Request) -> Layout:
    starts, lines = _first_lines(request.path)
    separator, model = _typical_row(lines)
    width, numeric = len(model), [place for place, field in enumerate(model) if is_number(field)]
    rows = [[] if is_comment(x, separator, width) else fields_of(x, separator) for x in lines]

    # Titles and names come before the first line that has numbers where the model has.
    first = next(
        (
            place
            for place, row in enumerate(rows)
            if any(is_number(row[i]) for i in numeric if i < len(row)) and not _is_title(row, model)
        ),
        0,
    )
    above = [row for row in rows[:first] if row]
    if any(len(row) == width and _names_in(row, width) for row in above[:-1]):
        raise ValueError(
            f"the row {_shown(above[-1])} lies between its names and its numbers; remove it"
        )
    has_names = bool(above and _names_in(above[-1], width))
    may_be_header = not has_names and request.header is not False
    has_numbered_header = may_be_header and _is_header(rows[first:], numeric, request.header)
    first += has_numbered_header
    # numpy.savetxt writes the names as a comment.
    header = above[-1] if has_names else fields_of(lines[first - 1].removeprefix("#"), separator)
    names = _names_in(header, width) if first and request.header is not False else None

    points = [row for row in rows[first:] if len(row) == width]
    numbers = [field for row in points for field in row if is_number(field)]
    return Layout(
        separator,
        request.decimal or _decimal_mark(numbers, separator),
        starts[first],
        names,
        [_text_in(column) for column in zip(*points or [model], strict=True)],
        any(field.endswith("j)") for field in model),
        has_numbered_header,
    )


def _typical_row(lines: list[str]) -> tuple[str, list[str]]:
    """The separator that finds the most numbers in some late lines, and the fields of one."""
    plain = [line for line in lines if not line.startswith("#")]
    late = plain[len(plain) // 2 :: max(1, len(plain) // 6)]
    best: tuple[int, str, list[str]] = 0, "", []
    for separator in _SEPARATORS if late else ():
        rows = sorted((fields_of(line, separator) for line in late), key=_count_numbers)
        if (count := _count_numbers(median := rows[len(rows) // 2])) > best[0]:
            best = count, separator, median
    if not best[0]:
        raise ValueError("it holds no table of numbers. Save the points as CSV, or with numpy.save")
    return best[1:]


def _count_numbers(row: list[str]) -> int:
    return sum(map(is_number, row))


def _shown(row: list[str]) -> str:
    return ", ".join(row[:4]) + ", ..." * (len(row) > 4)


def _first_lines(path: str) -> tuple[list[int], list[str]]:
    """Those that are not blank, and the byte at which each begins, and at which the last ends."""
    starts, lines, offset, pending = [], [], 0, ""
    with open_text(path) as file:
        for line in file:
            pending += line
            if (
                pending.count('"') % 2
                and len(pending) < _SAMPLED_CHARACTERS
                and _opens_quote(pending)
            ):
                continue
            content = pending.encode(errors="surrogateescape")
            if not is_blank(text := content.decode("utf-8-sig", "replace")):
                starts.append(offset)
                lines.append(text.strip("\r\n").lstrip(" "))
            offset, pending = offset + len(content), ""
            is_enough = offset > _SAMPLED_CHARACTERS or len(lines) >= _MOST_LINES
            if (
                is_enough
                and len(lines) >= _FEWEST_LINES
                and not lines[-_FEWEST_LINES // 2].startswith("#")
            ):
                break
    return [*starts, offset], lines


def _opens_quote(text: str) -> bool:
    """Whether a quoted field goes on in the next line. The quote in 5" disk opens none."""
    return bool(re.search(r'(^|[,;|\t])"([^"]|"")*\Z', text.lstrip("\ufeff")))


def _is_title(row: list[str], model: list[str]) -> bool:
    """It may have a number in it, but is mostly words, and does not fill the columns."""
    numbers, filled = _count_numbers(row), sum(map(bool, row))
    is_short = len(row) != len(model) or 2 * filled <= len(row)
    return is_short and filled - numbers >= max(numbers, len(model) - _count_numbers(model) + 1)


def _names_in(header: list[str], width: int) -> list[str] | None:
    if len(header) == width - 1 > 1:  # R and pandas may write none for the row names
        header = ["", *header]
    return header if len(header) == width and 2 * sum(map(bool, header)) > width else None


def _is_header(rows: list[list[str]], numeric: list[int], is_said_to_be: bool | None) -> bool:
    """Whether the first of the rows names the columns, although it has numbers."""
    first, *others = (
        [row[i] for i in numeric if i < len(row)] for row in [rows[0], *filter(None, rows[1:])]
    )
    numbers = [field for field in first if is_number(field)]
    is_counting = len(numbers) > 1 and set(numbers) == set(map(str, range(len(numbers))))
    if is_said_to_be or is_counting:
        return True
    has_words = any(field not in MISSING and not is_number(field) for field in first)
    is_distinct = len(set(numbers)) == len(numbers) > 3 and bool(others)
    is_whole = _are_integers(numbers) and not any(map(_are_integers, others))
    is_sorted = _is_sorted(numbers) and not any(map(_is_sorted, others))
    if has_words or (is_distinct and (is_whole or is_sorted)):
        raise ValueError(
            f"its first row, {_shown(rows[0])}, could be a point or the columns' "
            "names; add --header yes or --header no"
        )
    return False


def _are_integers(fields: Sequence[str]) -> bool:
    return all(map(_INTEGER.fullmatch, fields))


def _is_sorted(fields: Sequence[str]) -> bool:
    if len(fields) < _FEWEST_SORTED_NAMES or not all(map(_NUMBER.fullmatch, fields)):
        return False
    values = (float(field.replace(",", ".")) for field in fields)
    return len({(a < b) - (a > b) for a, b in pairwise(values)}) == 1


def _decimal_mark(numbers: list[str], separator: str) -> str:
    mark = "," if any("," in field for field in numbers) else "."
    marked = [field for field in numbers if mark in field]
    # Where commas part the fields, nobody groups thousands with points.
    may_group = mark == "," or separator == ";"
    if marked and may_group and all(re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", x) for x in marked):
        raise ValueError(
            f"in {marked[0]} the mark could start a fraction or group thousands; add "
            f"--decimal {mark} for the first, or save the numbers without grouping"
        )
    return mark


def _text_in(column: Sequence[str]) -> str | None:
    if not any(column):
        return ""
    return next((field for field in column if field not in MISSING and not is_number(field)), None)
