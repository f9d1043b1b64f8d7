"""`fastjl embed` reads tables of text as people save them, or names what is ambiguous."""

import gzip
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests import definitions
from tests.integrations.embedding import embedded, refusal
from tests.support import assert_close, normal, peak_growth

pytestmark = pytest.mark.usefixtures("small_blocks_in_an_empty_folder")
X, MATRIX = normal((600, 10)).round(5), definitions.sors(8, 10, 3)
FRAME = pd.DataFrame(X).add_prefix("c")


def write(text, encoding="utf-8"):
    Path("in").write_bytes(text.encode(encoding))


def with_line(text, number, line):
    lines = text.splitlines(keepends=True)
    return "".join([*lines[:number], line + "\n", *lines[number:]])


CHANGES = {
    "none": lambda text, s: text,
    "byte-order mark": lambda text, s: "\ufeff" + text,
    "Windows": lambda text, s: text.replace("\n", "\r\n"),
    "old Mac": lambda text, s: text.replace("\n", "\r"),
    "no last line end": lambda text, s: text.rstrip(),
    "blank rows": lambda text, s: "\n" + with_line(with_line(text, 500, " "), 3, "") + "\n\n",
    "empty cells": lambda text, s: with_line(with_line(text, 500, s * 9), 3, s * 9) + s * 9,
    "title": lambda text, s: f"Measurements of 3 May 2024\n\nBy me{s * 9}\n{text}",
    "comments": lambda text, s: f"# 12 runs\n{with_line(text, 500, '# 7')}# the end\n",
    "last separator": lambda text, s: text.replace("\n", s + "\n"),
    "padded": lambda text, s: text.replace(s, s + " "),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
@pytest.mark.parametrize(
    "header", [False, True, [*map(str, range(10))]], ids=["none", "names", "0"]
)
@pytest.mark.parametrize(
    ("separator", "decimal"), [",.", "\t.", ";.", ";,", "\t,", "|.", " .", " ,"]
)
def test_the_same_table_however_it_is_saved(separator, decimal, header, change):
    options = {"sep": separator, "decimal": decimal, "header": header, "lineterminator": "\n"}
    write(change(FRAME.to_csv(index=False, **options), separator))
    assert_close(embedded(), X @ MATRIX.T)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fmt": "%12.5f"},
        {"delimiter": ","},
        {"delimiter": ", ", "header": ", ".join("abcdefghij")},
        {"header": "\n".join(["a long preamble of 1 2 3"] * 500), "footer": "1 2"},
    ],
    ids=range(5),
)
@pytest.mark.parametrize("name", ["in.txt", "in.txt.gz"])
def test_what_savetxt_writes(name, options):
    np.savetxt(name, X, **options)
    assert_close(embedded(given=name), X @ MATRIX.T)


def test_complex_numbers_one_row_and_counts():
    for values in (X + 1j * X[::-1], X[:1], abs(9 * X).round()):
        np.savetxt("in", values)
        assert_close(embedded(), values @ MATRIX.T)


def test_quotes_other_encodings_and_line_ends_in_text():
    frame = FRAME.rename(columns={"c0": "größe0"}).assign(note='two\nlines, 5" wide')
    write(frame.to_csv(index=False, decimal=",", quoting=1), "latin-1")
    assert_close(embedded("--exclude", "note"), X @ MATRIX.T)
    Path("in").write_bytes(gzip.compress(Path("in").read_bytes()))
    assert_close(embedded("--exclude", "note"), X @ MATRIX.T)


@pytest.mark.parametrize(
    ("options", "column"),
    [({}, '""'), ({"header": False}, "1"), ({"index_label": False, "sep": " "}, '""')],
)
@pytest.mark.parametrize("index", [range(600), ["#", "a"] * 300], ids=["numbers", "words"])
def test_saved_row_names(index, options, column, capsys):
    FRAME.set_axis(index).to_csv("in", **options)
    assert f"--exclude {column!r} to".replace("'1'", "1") in refusal(capsys)
    assert_close(embedded("--exclude", column), X @ MATRIX.T)


def test_a_label_that_changes_only_late(capsys):
    np.savetxt("in", np.c_[X, np.arange(600) > 590])
    assert "'11' (integers among fractions)" in refusal(capsys)
    np.savetxt("in", np.c_[X[:, 1:], np.zeros(600)], "%.9g")
    assert_close(embedded(), X[:, 1:] @ MATRIX.T[:-1])


@pytest.mark.parametrize("first", [np.arange(400, 410), np.linspace(400, 410, 10).round(2)])
def test_a_first_row_that_could_be_names(first, capsys):
    write(",".join(map(str, first)) + "\n" + FRAME.to_csv(index=False, header=False))
    assert "--header yes or --header no" in refusal(capsys)
    assert_close(embedded("--header", "yes"), X @ MATRIX.T)
    assert_close(embedded("--header", "no"), np.vstack([first, X]) @ MATRIX.T)


def test_a_mark_that_could_group_thousands(capsys):
    values = (1 + abs(X)).round(3)
    pd.DataFrame(values).to_csv("in", sep="\t", decimal=",", float_format="%.3f", index=False)
    assert "--decimal ," in refusal(capsys)
    assert_close(embedded("--decimal", ","), values @ MATRIX.T)


@pytest.mark.parametrize("separator", ", ")
@pytest.mark.parametrize("number", [0, 1, 500])
@pytest.mark.parametrize(
    "line",
    [*("1.5 " * 9 + last for last in ("", "1 2", "NA", "oops", "1 oops")), "#DIV/0!" + " 1.5" * 9],
)
def test_no_bad_line_is_passed_over(line, number, separator, capsys):
    text = FRAME.to_csv(index=False, header=False, sep=separator)
    write(with_line(text, number, line.strip().replace(" ", separator)))
    assert refusal(capsys).startswith("fastjl: cannot read in: ")


@pytest.mark.parametrize("line", ["kg," * 9 + "kg", "none" + "," * 9])
def test_a_row_between_the_names_and_the_numbers(line, capsys):
    write(with_line(FRAME.to_csv(index=False), 1, line))
    assert "between its names and its numbers" in refusal(capsys)


def test_a_column_that_is_filled_only_late(capsys):
    text = FRAME.to_csv(index=False, header=False, lineterminator=",\n")
    write(with_line(text, 590, "1.5," * 10 + "1.5"))
    assert "column 11 is empty only in the first rows" in refusal(capsys)


@pytest.mark.parametrize("separator", ", ")
def test_text_is_streamed(separator):
    line = separator.join(map(str, normal((100,)))) + "\n"
    write(line * 60_000)
    arguments = ["embed", os.path.abspath("in"), os.path.abspath("out.npy"), "--dim", "8"]
    setup = "import pyarrow.csv, pandas, fastjl.cli; fastjl.stored.blocks.BLOCK_BYTES = 2**22"
    assert peak_growth(setup, f"assert fastjl.cli.main({arguments}) == 0") < 40 * 2**20
