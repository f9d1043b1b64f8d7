"""`fastjl embed` reads Zarr, torch's files and .fvecs, and says how to convert other formats."""

import gzip
import io
import os
import pickle
import shutil
import struct
import sys
import zipfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr

from tests import definitions
from tests.integrations.embedding import embedded, refusal, run
from tests.integrations.zarr_versions import HAS_ZARR_3, ZARR_FORMATS
from tests.support import assert_close, normal

pytestmark = pytest.mark.usefixtures("small_blocks_in_an_empty_folder")
X, MATRIX = normal((40, 20), "f"), definitions.sors(8, 20, 3)
EXPECTED = X @ MATRIX.T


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
    pq.write_table(pa.table({"x": list(X)}), "in")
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


@pytest.mark.parametrize(("suffix", "dtype"), [("fvecs", "<f4"), ("ivecs", "<i4"), ("bvecs", "u1")])
def test_vectors_behind_their_lengths(suffix, dtype, capsys):
    values, path = abs(20 * X).astype(dtype), Path(f"in.{suffix}")
    rows = [struct.pack("<i", 20) + row.tobytes() for row in values]
    path.write_bytes(b"".join(rows))
    assert_close(embedded(given=path.name), values @ MATRIX.T)
    path.write_bytes(b"".join(rows)[:-4])
    assert "no whole number of vectors" in refusal(capsys, given=path.name)
    rows[33] = struct.pack("<i", 19) + rows[33][4:]
    path.write_bytes(b"".join(rows))
    assert "row 33 has not row 0's length" in refusal(capsys, given=path.name)


def zipped(name):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr(name, "1,2")
    return content.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "cure"),
    [
        ("in.xlsx", zipped("xl/workbook.xml"), "save the sheet as CSV"),
        ("in.zip", zipped("a.csv"), "unpack it"),
        ("in.npy.gz", gzip.compress(b"\x93NUMPY\1\0"), "unpack it"),
        ("in.jsonl", b'{"x": [1, 2, 3]}\n', "read_json"),
        ("in", pickle.dumps(X), "if you trust it"),
        ("in", b"CDF\1\0\0", "nccopy"),
        ("in", b"\x89PNG\r\n", "stack the images"),
        ("in.txt", "1\t2\n".encode("utf-16"), "save it as UTF-8"),
        ("in.bin", X.tobytes(), "numpy.fromfile"),
        ("in.txt", b"Dear reader,\nthere are no numbers here.\n", "Save the points as CSV"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_any_other_format_gets_its_conversion(name, content, cure, capsys):
    Path(name).write_bytes(content)
    assert cure in refusal(capsys, given=name)
