"""`fastjl embed` reads Parquet, Zarr and torch's files through their own libraries."""

import decimal
import os
import shutil
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr

from tests import definitions
from tests.integrations.embedding import embedded, refusal, run
from tests.integrations.zarr_versions import HAS_ZARR_3, ZARR_FORMATS
from tests.support import assert_close, normal, peak_growth

pytestmark = pytest.mark.usefixtures("small_blocks_in_an_empty_folder")
X, MATRIX = normal((40, 20), "f"), definitions.sors(8, 20, 3)
EXPECTED = X @ MATRIX.T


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
        assert_close(embedded(), stack @ definitions.sors(8, 10, 3).T)


def test_columns_of_numbers(capsys):
    frame = pd.DataFrame(X.astype(float), index=np.arange(40) ** 2).add_prefix("c")
    frame["c1"], frame["c2"] = np.arange(40), X[:, 2] > 0
    expected = frame.to_numpy(float)
    frame.assign(name="a", c1=[*map(decimal.Decimal, range(40))]).to_parquet("in")
    assert_close(embedded(), expected @ MATRIX.T)
    assert "the 20 columns c0, c1, c2, ..., c17, c18, c19 " in capsys.readouterr().err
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
        ({"x": list(X), "y": list(X)}, [], "pick one with --key: x, y"),
        ({"x": list(X), "y": ["a"] * 40}, ["--key", "y"], "no column of numbers 'y', only x"),
        ({"y": ["a"] * 40}, [], "no column of numbers"),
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


@pytest.mark.parametrize("zarr_format", ZARR_FORMATS)
def test_zarr_arrays_groups_and_archives(zarr_format, capsys):
    options = {"zarr_format": zarr_format} if HAS_ZARR_3 else {}
    zarr.array(X, store="in", chunks=(7, 6), **options)
    assert_close(embedded(), EXPECTED)
    group = zarr.open_group("group", mode="w", **options)
    group["train/x"], group["y"] = X, X[:, 0]
    assert "train/x (40, 20), y (40,)" in refusal(capsys, given="group")
    for given in ("group", shutil.make_archive("archive", "zip", "group")):
        assert_close(embedded("--key", "train/x", given=given), EXPECTED)


def test_damage_and_missing_libraries_are_named(capsys, monkeypatch):
    save(x=list(X))
    os.truncate("in", 500)
    zarr.array(X, store="store", chunks=(7, 6))
    os.truncate("store/c/1/1" if HAS_ZARR_3 else "store/1.1", 9)
    for given, package, extra in [("in", "pyarrow", "parquet"), ("store", "zarr", "zarr")]:
        assert f"cannot read {given}" in refusal(capsys, given=given)
        monkeypatch.setitem(sys.modules, package, None)
        assert f"install the {extra} extra" in refusal(capsys, given=given)


@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")
@pytest.mark.parametrize("is_archive", [True, False])
def test_torchs_files(is_archive, capsys):
    import torch

    def save(content):
        torch.save(content, "in", _use_new_zipfile_serialization=is_archive)

    x = torch.from_numpy(X)
    for tensor in (x, x.T.contiguous().T, torch.nn.Parameter(x), x.to_sparse(), x.to_sparse_csr()):
        save(tensor)
        assert_close(embedded(), EXPECTED)
    # torch cannot load what it saves of float8 in its older format.
    for dtype in (torch.bfloat16, torch.float8_e4m3fn if is_archive else torch.float16):
        save({"step": 3, "layers": [{"grad": x.to(dtype)}]})
        assert_close(embedded(), x.to(dtype).double().numpy() @ MATRIX.T)
    save({"a": x, "b": [x[:3]]})
    assert "a (40, 20), b/0 (3, 20)" in refusal(capsys)
    assert_close(embedded("--key", "b/0"), EXPECTED[:3])
    save({"x": x, "trap": MakesAFolder()})
    assert "could run code" in refusal(capsys) and not os.path.exists("made")
    save(x)
    os.truncate("in", os.path.getsize("in") - 900)
    assert run() == 1 and "cannot read in" in capsys.readouterr().err


class MakesAFolder:
    def __reduce__(self):
        return os.mkdir, ("made",)
