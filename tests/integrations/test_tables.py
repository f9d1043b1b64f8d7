"""`fastjl embed` reads Parquet and Arrow, and takes the right columns of any table."""

import decimal
import json
import os
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import fastjl
from fastjl import cli
from fastjl.cli.readers import arrow_files
from tests import definitions
from tests.integrations.embedding import embedded, refusal
from tests.support import ROOT, assert_close, normal, peak_growth

pytestmark = pytest.mark.usefixtures("small_blocks_in_an_empty_folder")
X, MATRIX = normal((40, 20), "f"), definitions.sors(8, 20, 3)
EXPECTED, FRAME = X @ MATRIX.T, pd.DataFrame(X).add_prefix("c")
WRITERS = {
    "Parquet": lambda frame: frame.to_parquet("in", row_group_size=17),
    "Feather": lambda frame: frame.to_feather("in", chunksize=17),
    "CSV": lambda frame: frame.to_csv("in", index=False, float_format="%.9g"),
}
every_table = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
SAVED = "--operator", "out.npy.operator.json"


def assert_as_expected(result):
    assert_close(result.astype("f"), EXPECTED)


def save(**columns):
    pq.write_table(pa.table(columns), "in", row_group_size=17)


@pytest.mark.parametrize(
    "kind", [pa.list_(pa.float32()), pa.large_list(pa.float64()), pa.list_(pa.float32(), 20)]
)
def test_a_column_of_lists(kind, capsys):
    save(id=np.arange(40), text=["a"] * 40, vector=pa.array(X.tolist(), kind))
    assert_close(result := embedded(), EXPECTED)
    assert result.dtype == kind.value_type.to_pandas_dtype()
    assert "reading the column vector" in capsys.readouterr().err


def test_lists_of_lists_and_tensors():
    stack = normal((40, 2, 10))
    for column in (stack.tolist(), pa.FixedShapeTensorArray.from_numpy_ndarray(stack)):
        save(x=column)
        assert_close(embedded("--flatten"), stack.reshape(40, 20) @ MATRIX.T)
        assert_close(embedded("--last-axis"), stack @ definitions.sors(8, 10, 3).T)


def test_columns_of_any_numbers():
    frame = FRAME.assign(c1=np.arange(40), c2=X[:, 2] > 0)
    expected = frame.to_numpy(float)
    frame.assign(name="a", c1=[*map(decimal.Decimal, range(40))]).to_parquet("in")
    assert_close(embedded("--key", "c*"), expected @ MATRIX.T)
    picked = embedded("--key", ",".join(f"c{i}" for i in range(12, 2, -1)))
    assert_close(picked, expected[:, 12:2:-1] @ definitions.sors(8, 10, 3).T)


def with_row_33(value):
    return [*X[:33].tolist(), value, *X[34:].tolist()]


@pytest.mark.parametrize(
    ("columns", "options", "cause"),
    [
        ({"x": with_row_33(None)}, [], "row 33 of column 'x' holds a null"),
        ({"x": with_row_33([1.0] * 19 + [None])}, [], "row 33 of column 'x' holds a null"),
        ({"x": with_row_33([1.0] * 19)}, [], "row 33 of column 'x' holds a list whose length"),
        ({"x": [None, [1.0] * 9]}, [], "row 0 of column 'x' is null"),
        ({c: [1, None] for c in "abcdefgh"}, ["--key", "a,b,c,d,e,f,g,h"], "row 1 of column 'a'"),
        ({"x": list(X), "y": list(X)}, [], "--key x to embed that alone, or --key y"),
        ({"x": list(X), "y": ["a"] * 40}, ["--key", "y"], "column 'y' holds text"),
        ({"y": ["a"] * 40, "z": ["b"] * 40}, [], "no column of numbers"),
        ({"x": list(X)}, ["--exclude", "y"], "--exclude names 'y'"),
    ],
)
def test_what_a_table_lacks_is_named(columns, options, cause, capsys):
    save(**columns)
    assert cause in refusal(capsys, *options)


def test_one_large_row_group_is_streamed():
    values = pa.array(np.random.default_rng(0).random(2**25, "f"))
    table = pa.table({"x": pa.FixedSizeListArray.from_arrays(values, 2**10)})
    pq.write_table(table, "in", compression="none", use_dictionary=False)
    arguments = ["embed", os.path.abspath("in"), os.path.abspath("out.npy"), "--dim", "8"]
    setup = "import pyarrow.parquet, pandas, fastjl.cli; fastjl.stored.blocks.BLOCK_BYTES = 2**22"
    assert peak_growth(setup, f"assert fastjl.cli.main({arguments}) == 0") < values.nbytes / 2


@every_table
def test_later_files_are_matched_by_name(write, capsys):
    write(FRAME)
    assert_as_expected(embedded())
    write(FRAME.sample(frac=1, axis=1, random_state=0).assign(label=1, name="a"))
    assert_as_expected(embedded(*SAVED))
    assert_as_expected(embedded(*SAVED, "--exclude", "id,label"))
    assert "lacks 1 of the columns that the operator was made for: c3" in refusal(
        capsys, *SAVED, "--exclude", "c3"
    )
    write(FRAME.rename(columns={"c7": "other"}))
    assert refusal(capsys, *SAVED).endswith("made for: c7")
    np.save("in.npy", X)
    assert_as_expected(embedded(*SAVED, given="in.npy"))
    assert "in the saved order" in capsys.readouterr().err
    assert json.loads(Path(SAVED[1]).read_text())["columns"] == list(FRAME)


def test_the_same_seed_on_other_columns_keeps_the_earlier_operator():
    FRAME.to_parquet("in")
    embedded()
    FRAME.iloc[:, ::-1].to_parquet("in")
    embedded()
    assert json.loads(Path(f"{SAVED[1]}.backup-1").read_text())["columns"] == list(FRAME)


def test_operator_files_with_and_without_columns_keep_loading(capsys):
    FRAME.iloc[:, ::-1].to_parquet("in")
    pinned = ROOT / "tests" / "fixtures" / "v2" / "columns.json"
    assert_as_expected(embedded("--operator", str(pinned)))
    assert_close(fastjl.load(pinned).to_dense(), MATRIX)
    Path("edited.json").write_text(pinned.read_text().replace('"c1"', '"c99"'))
    assert "checksum" in refusal(capsys, "--operator", "edited.json")
    fastjl.sors(8, 20, seed=3).save("old.json")
    assert_close(embedded("--operator", "old.json"), X[:, ::-1] @ MATRIX.T)


def pasted(line, option="--exclude"):
    return shlex.split(re.search(rf"({option}\b.*?) to ", line)[1])


@every_table
@pytest.mark.parametrize(
    "odd",
    [
        {"id": X[:, 0]},
        {"Label": X[:, 0], "user_id": X[:, 1], "y": X[:, 2]},
        {"Unnamed: 0": X[:, 0]},
        {"price": X[:, 0]},
        {"n1": np.arange(40) % 3},
        {"n1": np.arange(40.0)},
        {"it's, odd": "a", "-x": "b", "n1": np.arange(40.0), "n2": np.arange(40) % 2 == 0},
    ],
    ids=lambda odd: "/".join(odd),
)
def test_odd_columns_are_named_with_the_option_to_paste(write, odd, capsys):
    write(FRAME.assign(**odd))
    line = refusal(capsys)
    assert all(repr(name) in line for name in odd)
    assert_as_expected(embedded(*pasted(line)))
    if "--key" in line:
        assert cli.main(["embed", "in", "all.npy", "--dim", "21", *pasted(line, "--key")]) == 0


def test_tags_and_numbers_that_are_stored_as_text(capsys):
    FRAME.assign(tags=[[1, 2] * 4] * 40, c20=X[:, 0].astype(str)).to_parquet("in")
    line = refusal(capsys)
    assert "'tags' (lists of integers), 'c20' (text)" in line
    assert_as_expected(embedded(*pasted(line)))


@pytest.mark.parametrize("index", [np.arange(40) ** 2, pd.Index([*"ab"] * 20, name="name")])
def test_an_index_that_pandas_marks_is_left_out(index):
    FRAME.set_axis(index).to_parquet("in")
    assert_as_expected(embedded())


@every_table
def test_a_transposed_table(write):
    write(pd.DataFrame(X.T).add_prefix("cell").assign(gene="a"))
    assert_as_expected(embedded("--transpose", "--exclude", "gene"))
    assert "columns" not in json.loads(Path(SAVED[1]).read_text())


@pytest.mark.parametrize("has_lists", [False, True])
def test_a_footer_that_counts_no_rows(has_lists):
    pq.write_table(pa.table({"x": list(X[:6])} if has_lists else FRAME[:6].to_dict("list")), "in")
    content = Path("in").read_bytes()
    assert content.count(b"\x16\x0c\x19\x1c") == 1  # 6 rows, and then a list of one row group
    Path("in").write_bytes(content.replace(b"\x16\x0c\x19\x1c", b"\x16\x00\x19\x1c"))
    assert pq.read_metadata("in").num_rows == 0 and len(pq.read_table("in")) == 6
    assert_close(embedded().astype("f"), EXPECTED[:6])


@pytest.mark.parametrize("rows", [1, 17])
def test_a_wide_table_is_read_some_columns_at_a_time(rows, monkeypatch, capsys):
    monkeypatch.setattr(arrow_files, "_MOST_OPEN_COLUMNS", 4)
    monkeypatch.setattr(arrow_files, "_HELD_STRIPS", 2)
    FRAME.to_parquet("in", row_group_size=rows)
    assert_as_expected(embedded())
    FRAME.mask(X[33, 9] == FRAME).to_parquet("in", row_group_size=rows)
    assert "row 33 of column 'c9' holds a null" in refusal(capsys)


@pytest.mark.filterwarnings("ignore:.*Feather V1|.*write_feather")
@pytest.mark.parametrize("kind", ["stream", "compressed", "Feather 1"])
def test_arrow(kind, capsys):
    table = pa.table(FRAME.to_dict("series") if kind == "Feather 1" else {"x": list(X)})
    if kind == "stream":
        with pa.ipc.new_stream("in", table.schema) as stream:
            stream.write_table(table, 17)
    else:
        pyarrow.feather.write_feather(table, "in", version=1 if kind == "Feather 1" else 2)
    assert_as_expected(embedded())
    os.truncate("in", os.path.getsize("in") - 50)
    assert "cannot read in" in refusal(capsys)


def save_shards(pattern, count=12):
    for number, rows in enumerate(np.array_split(np.arange(40), count)):
        (path := Path("in", pattern.format(number))).parent.mkdir(parents=True, exist_ok=True)
        frame = FRAME.iloc[rows]
        (frame.iloc[:, ::-1].astype(float) if number == 3 else frame).to_parquet(path, index=False)


@pytest.mark.parametrize(
    "pattern",
    [
        "part.{}.parquet",
        "part-{:05}-5f3a-c000.snappy.parquet",
        "data/train-{:05}-of-00012.parquet",
        "day={}/data.parquet",
        "{:06}_0",
    ],
)
def test_shards_come_in_the_order_of_their_numbers(pattern):
    save_shards(pattern)
    for name in ("_SUCCESS", "README.md", ".part-0.crc"):
        Path("in", name).write_text("")
    FRAME.to_parquet("in/_metadata")
    assert_as_expected(embedded())


def test_shards_that_are_not_one_whole_table(capsys):
    save_shards("train-{:05}-of-00012.parquet")
    save_shards("test-{:05}-of-00001.parquet", 1)
    assert "give one as IN: 'in/test-*', 'in/train-*'" in refusal(capsys)
    assert_as_expected(embedded(given="in/train-*"))
    os.rename("in/test-00000-of-00001.parquet", "spare")
    FRAME.drop(columns="c5").to_parquet(fifth := "in/train-00005-of-00012.parquet")
    assert f"{fifth} lacks the columns c5" in refusal(capsys)
    os.truncate(fifth, 0)
    assert f"cannot read {fifth}" in refusal(capsys)
    os.remove(fifth)
    assert "11 shards, and their names say 12" in refusal(capsys)


@pytest.mark.parametrize("dense", [range(40), [], range(1, 40, 3), [0]], ids=str)
def test_sparks_vectors(dense, capsys):
    values, ints = X * (abs(X) > 1.5), pa.list_(pa.int32())
    fields = {"type": pa.int8(), "size": pa.int32(), "indices": ints}
    kind = pa.struct([*fields.items(), ("values", pa.list_(pa.float64()))])
    rows = [
        (1, None, None, row) if i in dense else (0, 20, np.flatnonzero(row), row[row != 0])
        for i, row in enumerate(values)
    ]
    save(label=X[:, 0], features=pa.array(rows, kind))
    assert_close(embedded(), values @ MATRIX.T)
    for row, cause in [
        ((0, 19, [], []), "row 33 of column 'features' holds a list whose length"),
        ((0, 20, [1], []), "row 33 of column 'features' has more or fewer indices"),
        ((0, 20, [20], [1]), "indices outside 0 to 19"),
        (None, "row 33 of column 'features' holds a null"),
    ]:
        save(features=pa.array([*rows[:33], row], kind))
        assert cause in refusal(capsys)
