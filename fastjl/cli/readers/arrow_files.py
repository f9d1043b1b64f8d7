"""Reads Parquet, Arrow and Feather: one file, or the shards in a folder."""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

from fastjl.cli.readers import arrow_tables, columns
from fastjl.cli.readers.arrow_tables import Shard, Strips
from fastjl.cli.readers.source import Found, Request, explained, library, listed
from fastjl.stored import blocks
from fastjl.stored.blocks import UNCOUNTED

_PARQUET, _ARROW_FILE, _ARROW_STREAM, _OLD_FEATHER = (
    b"PAR1",
    b"ARROW1",
    b"\xff\xff\xff\xff",
    b"FEA1",
)
MAGICS = _PARQUET, _ARROW_FILE, _ARROW_STREAM, _OLD_FEATHER
_SUFFIXES = ".parquet", ".parq", ".pq", ".arrow", ".feather"
_NUMBERED = re.compile(r"(.*)-\d+-of-(\d+)\b.*")  # as Hugging Face names its shards
_BUFFERED_BYTES = 2**16  # for each column. Unbuffered, a whole row group would be read at once
_HELD_STRIPS = 8  # a row group of no more is read whole
_MOST_OPEN_COLUMNS = 512  # each holds a page or two, of up to a megabyte


def from_file(request: Request, opened: ExitStack) -> Found:
    return _from_shards([request.path], request, [])


def from_folder(request: Request, opened: ExitStack) -> Found:
    """The path is a folder, or a pattern such as data/train-*."""
    is_folder = os.path.isdir(request.path)
    if is_folder and os.path.isdir(os.path.join(request.path, "_delta_log")):
        raise ValueError(
            "it is a Delta table, whose files include deleted rows; save the table as plain Parquet"
        )
    pattern = os.path.join(glob.escape(request.path), "**") if is_folder else request.path
    root = request.path if is_folder else os.path.dirname(re.split(r"[*?[]", pattern)[0])
    names = [os.path.relpath(path, root or ".") for path in glob.glob(pattern, recursive=True)]
    # Spark keeps its unfinished files under names that start with an underscore.
    names = [n for n in names if not any(part.startswith("_") for part in n.split(os.sep))]
    names = sorted((n for n in names if _is_shard(os.path.join(root, n))), key=_by_numbers)
    if not names:
        raise ValueError(
            "it is no Zarr store, and has no Parquet or Arrow shards. Name one file, or join the "
            "points in one array and save that with numpy.save"
        )
    if is_folder:
        _check_one_whole_set(names, root)
    notes = [f"reading the {len(names)} shards {listed(names)} of {request.path}, in that order"]
    return _from_shards([os.path.join(root, name) for name in names], request, notes)


def _start_of(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read(8)


def _is_shard(path: str) -> bool:
    return os.path.isfile(path) and (path.endswith(_SUFFIXES) or _start_of(path).startswith(MAGICS))


def _by_numbers(name: str) -> list[Any]:
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", name))]


def _check_one_whole_set(names: list[str], root: str) -> None:
    """Splits such as train and test often share a folder. Those like year=2020 belong together."""
    sets = set[str]()
    for name in names:
        *folders, last = ("*" if "=" in part else part for part in name.split(os.sep))
        numbered, has_number = _NUMBERED.fullmatch(last), re.search(r"\d|\*", last)
        sets.add(
            os.path.join(
                root, *folders, f"{numbered[1]}-*" if numbered else "*" if has_number else last
            )
        )
    if len(sets) > 1:
        patterns = listed([f"'{each}'" for each in sorted(sets)])
        raise ValueError(f"it holds several sets of shards; give one as IN: {patterns}")
    if (numbered := _NUMBERED.fullmatch(names[0])) and int(numbered[2]) != len(names):
        raise ValueError(f"it has {len(names)} shards, and their names say {int(numbered[2])}")


def _from_shards(paths: list[str], request: Request, notes: list[str]) -> Found:
    arrow = library("pyarrow", "parquet", request.path)

    def shards() -> Iterator[Shard]:
        for path in paths:
            with explained(path):
                is_parquet = _start_of(path).startswith(_PARQUET) or path.endswith(_SUFFIXES[:3])
                yield _parquet(arrow, path, len(paths) == 1) if is_parquet else _ipc(arrow, path)

    return columns.found_in(arrow_tables.table_of(arrow, shards(), notes), request)


def _parquet(arrow: Any, path: str, keeps_footer: bool) -> Shard:
    parquet = library("pyarrow.parquet", "parquet", path)
    opened = partial(parquet.ParquetFile, buffer_size=_BUFFERED_BYTES, pre_buffer=False)
    with arrow.OSFile(path) as source:  # a string could be taken for a URL
        schema, footer = (file := opened(source)).schema_arrow, file.metadata
    # Some writers leave the footer's own count at 0.
    counts = [footer.row_group(group).num_rows for group in range(footer.num_row_groups)]
    kept = footer if keeps_footer else None

    def read(names: list[str], most_rows: int) -> Iterator[Any]:
        with arrow.OSFile(path) as source:
            file = opened(source, metadata=kept)
            if len(names) <= _MOST_OPEN_COLUMNS and file.metadata.num_rows == sum(counts):
                yield from file.iter_batches(most_rows, columns=names)
                return
            for group, rows in enumerate(counts):
                fitting = max(1, blocks.BLOCK_BYTES // (16 * max(1, rows)))
                step = len(names) if len(names) <= _HELD_STRIPS * fitting else fitting
                strips = (
                    batch
                    for some in blocks.slices(len(names), step)
                    for batch in file.read_row_group(group, names[some])
                    .combine_chunks()
                    .to_batches()
                )
                yield from strips if step >= len(names) else [Strips(rows, strips)]

    return Shard(path, schema, sum(counts), read)


def _ipc(arrow: Any, path: str) -> Shard:
    start = _start_of(path)

    def opened(source: Any, fields: list[int]) -> tuple[Any, Iterator[Any]]:
        if start.startswith(_OLD_FEATHER):
            whole = library("pyarrow.feather", "parquet", path).read_table(source)
            return whole.schema, iter(whole.to_batches())
        options = arrow.ipc.IpcReadOptions(included_fields=fields)
        if start.startswith(_ARROW_STREAM):
            return (stream := arrow.ipc.open_stream(source, options=options)).schema, stream
        file = arrow.ipc.open_file(source, options=options)
        return file.schema, map(file.get_batch, range(file.num_record_batches))

    def read(names: list[str], most_rows: int) -> Iterator[Any]:
        with arrow.OSFile(path) as source:
            for batch in opened(source, sorted(places[name] for name in names))[1]:
                batch.validate(full=True)  # a damaged offset would otherwise be followed
                yield batch.select(names)

    with arrow.OSFile(path) as source:
        schema, _ = opened(source, [])
    places = {name: place for place, name in enumerate(schema.names)}
    return Shard(path, schema, UNCOUNTED, read)
