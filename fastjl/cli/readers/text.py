"""Reads CSV and TSV through pyarrow, and columns that blanks part through NumPy."""

import itertools
import re
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl.cli.readers import arrow_tables, columns, text_layout
from fastjl.cli.readers.source import Found, Request, library
from fastjl.cli.readers.text_layout import BLANKS, MISSING, Layout, is_blank, is_comment
from fastjl.stored import blocks
from fastjl.stored.blocks import UNCOUNTED, StoredRows

_EMPTY = "\0"  # starts our name for a column that has neither a name nor values
_LEAST_BYTES_PER_COLUMN = 2**10  # in a block of text, which must hold any whole line


def from_text(request: Request, opened: ExitStack) -> Found:
    path, layout = request.path, text_layout.layout_of(request)
    names = [*(layout.names or (str(place + 1) for place in range(len(layout.samples))))]
    kinds = {}
    for place, (name, sample) in enumerate(zip(names, layout.samples, strict=True)):
        if sample == "" and not (layout.names and name):  # as after a last separator
            names[place] = f"{_EMPTY}{place + 1}"
        else:
            kinds[name] = columns.WRITTEN if sample is None else _described(sample)
    columns.refuse_repeats(names, names)
    uses_numpy = layout.separator == BLANKS or layout.is_complex
    read = partial(_through_numpy if uses_numpy else _through_arrow, path, layout, names)
    dtype = np.dtype(complex if layout.is_complex else float)

    def rows_of(chosen: list[str]) -> StoredRows:
        return StoredRows((UNCOUNTED, len(chosen)), dtype, partial(read, chosen))

    notes = [f"the first row of {path} is taken for the columns' names; --header no embeds it"]
    is_guessed = layout.has_numbered_header and request.header is None
    table = columns.Table(kinds, rows_of, layout.names is not None, notes=notes * is_guessed)
    return columns.found_in(table, request)


def _described(sample: str) -> str:
    return f"text such as {sample[:20]!r}" if sample else "empty fields"


def _through_arrow(
    path: str, layout: Layout, names: list[str], chosen: list[str], most_rows: int
) -> Iterator[NDArray[Any]]:
    arrow, csv = (library(name, "parquet", path) for name in ("pyarrow", "pyarrow.csv"))
    types = dict.fromkeys(names, arrow.binary()) | dict.fromkeys(chosen, arrow.float64())
    # Arrow reads dozens of blocks ahead.
    size = max(blocks.BLOCK_BYTES // 32, _LEAST_BYTES_PER_COLUMN * len(names))
    has_text, empty = any(layout.samples), [name for name in names if name.startswith(_EMPTY)]
    size = min(max(size, blocks.BLOCK_BYTES // 16 * has_text), 2**30)

    def on_other_width(row: Any) -> str:
        is_skipped = is_blank(row.text) or is_comment(row.text, layout.separator, len(names))
        return "skip" if is_skipped else "error"

    options = {
        "read_options": csv.ReadOptions(column_names=names, block_size=size),
        "parse_options": csv.ParseOptions(
            delimiter=layout.separator,
            newlines_in_values=has_text,
            invalid_row_handler=on_other_width,
        ),
        "convert_options": csv.ConvertOptions(
            column_types=types,
            null_values=MISSING,
            strings_can_be_null=True,
            decimal_point=layout.decimal,
        ),
    }
    compression = "gzip" if text_layout.is_gzip(path) else None
    with arrow.input_stream(arrow.OSFile(path), compression) as stream:
        stream.read(layout.start)
        first = 0
        try:
            for batch in csv.open_csv(stream, **options):
                for name in empty:
                    if batch[name].null_count < len(batch):
                        raise ValueError(f"column {name[1:]} is empty only in the first rows")
                batch = _without_blank_rows(batch).select(chosen)
                for some in blocks.slices(len(batch), most_rows):
                    yield arrow_tables.matrix_of(arrow, batch[some], first + some.start)
                first += len(batch)
        except arrow.ArrowInvalid as error:
            if "Empty CSV file" not in str(error):
                raise ValueError(_with_names(str(error), names)) from error


def _with_names(message: str, names: list[str]) -> str:
    return re.sub(r"CSV column #(\d+)", lambda found: f"column {names[int(found[1])]!r}", message)


def _without_blank_rows(batch: Any) -> Any:
    if not all(batch.column(place).null_count for place in range(batch.num_columns)):
        return batch
    filled = (column.is_valid().to_numpy(False) for column in batch.columns)
    return batch.filter(reduce(np.logical_or, filled))


def _through_numpy(
    path: str, layout: Layout, names: list[str], chosen: list[str], most_rows: int
) -> Iterator[NDArray[Any]]:
    places = {name: place for place, name in enumerate(names)}
    order = [places[name] for name in chosen]
    # Leaving columns out with `usecols` would hide a line that has too many.
    ignored = dict.fromkeys(set(places.values()) - set(order), lambda _: 0)
    step = max(1, min(most_rows, blocks.BLOCK_BYTES // (8 * 8 * len(names))))
    load = partial(
        np.loadtxt,
        dtype=complex if layout.is_complex else float,
        comments=None,
        delimiter=None if layout.separator == BLANKS else layout.separator,
        converters=ignored or None,
        ndmin=2,
    )
    with text_layout.open_text(path) as file:
        file.buffer.seek(layout.start)  # type: ignore[attr-defined]
        lines = (x.removeprefix("\ufeff") for x in file if not x.isspace())
        lines = (x for x in lines if not is_comment(x, layout.separator, len(names)))
        first = 0
        while some := list(itertools.islice(lines, step)):
            try:
                values = load(
                    [x.replace(",", ".") for x in some] if layout.decimal == "," else some
                )
            except ValueError as error:
                problem = str(error).partition("; use `usecols`")[0]
                raise ValueError(f"{problem}, counted from point {first}") from error
            if values.shape[1] != len(names):
                raise ValueError(
                    f"row {first} has {values.shape[1]} columns; expected {len(names)}"
                )
            first += len(values)
            yield values if chosen == names else values[:, order]
