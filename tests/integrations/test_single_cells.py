"""Matrices of cells and genes: their orientation, their layers and their genes' names."""

import gzip
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import fastjl
from fastjl.cli.readers import scipy_files
from fastjl.stored import blocks
from tests import definitions
from tests.integrations.embedding import embedded, refusal
from tests.support import assert_close, normal

pytestmark = pytest.mark.usefixtures("small_blocks_in_an_empty_folder")
A, MATRIX = fastjl.sors(8, 30, seed=3), definitions.sors(8, 30, 3)
COUNTS = np.round(abs(normal((50, 30))) ** 2).astype(np.int32)  # of cells by genes
GENES = np.array([f"G{number}" for number in range(30)], "S")
SAVED = "--operator", "out.npy.operator.json"


def store(group, matrix):
    for name in ("data", "indices", "indptr"):
        group[name] = getattr(matrix, name)


def save_10x(counts, genes, group="matrix", names="features/id"):
    with h5py.File("in", "w") as file:
        store(file.create_group(group), scipy.sparse.csc_array(counts.T))
        file[f"{group}/shape"], file[f"{group}/{names}"] = counts.T.shape, genes
        file[f"{group}/barcodes"] = np.array([b"ACGT"] * len(counts))
    return group


def save_old_10x(counts, genes):
    return save_10x(counts, genes, "GRCh38", "genes")


def save_loom(counts, genes):
    with h5py.File("in", "w") as file:
        file["matrix"], file["row_attrs/Gene"] = counts.T, genes
        file["col_attrs/umap"] = np.ones((len(counts), 2))
    return "matrix"


def store_anndata(file, name, counts):
    store(group := file.create_group(name), scipy.sparse.csr_array(counts))
    group.attrs.update({"encoding-type": "csr_matrix", "shape": counts.shape})


def save_anndata(counts, genes):
    with h5py.File("in", "w") as file:
        store_anndata(file, "X", counts)
        file["var/symbol"] = genes
        file["var"].attrs["_index"] = "symbol"
    return "X"


def save_10x_folder(counts, genes):
    os.makedirs("in", exist_ok=True)
    with gzip.open("in/matrix.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, scipy.sparse.csc_array(counts.T), symmetry="general")
    Path("in/barcodes.tsv").write_text("ACGT\n" * len(counts))
    Path("in/features.tsv.gz").write_bytes(gzip.compress(b"\tname\n".join([*genes, b""])))


WRITERS = [save_10x, save_old_10x, save_loom, save_anndata, save_10x_folder]


@pytest.mark.parametrize("cells", [50, 30])
@pytest.mark.parametrize("save", WRITERS)
def test_cells_are_the_points(save, cells):
    name = save(counts := COUNTS[:cells], GENES)
    assert_close(embedded(), counts @ MATRIX.T)
    assert_close(embedded("--transpose"), counts.T @ definitions.sors(8, cells, 3).T)
    if name:
        with h5py.File("in") as file:
            assert_close(A.apply(file[name]), counts @ MATRIX.T)


@pytest.mark.parametrize("save", WRITERS)
def test_genes_are_matched_by_name(save, capsys):
    save(COUNTS, GENES)
    embedded()
    save(np.c_[COUNTS[:, ::-1], COUNTS[:, 0]], np.append(GENES[::-1], b"new"))
    assert_close(embedded(*SAVED), COUNTS @ MATRIX.T)
    save(COUNTS, np.append(GENES[1:], b"new"))
    assert refusal(capsys, *SAVED).endswith("made for: G0")


@pytest.mark.parametrize("names", [["counts", "counts_"], ["counts_"], ["a.", "a", "a_", "a__"]])
def test_layers_whose_names_end_in_a_separator(names):
    with h5py.File("in", "w") as file:
        for factor, name in enumerate(names, 1):
            store_anndata(file, f"layers/{name}", factor * COUNTS)
    for factor, name in enumerate(names, 1):
        assert_close(embedded("--key", f"layers/{name}"), factor * COUNTS @ MATRIX.T)


def test_a_sparse_matrix_hides_no_array_of_its_name():
    matrix = scipy.sparse.csr_array(COUNTS)
    members = {
        f"X_{name}": getattr(matrix, name) for name in ("data", "indices", "indptr", "shape")
    }
    np.savez("in.npz", X=2 * COUNTS, **members)
    assert_close(embedded("--key", "X", given="in.npz"), 2 * COUNTS @ MATRIX.T)
    assert_close(embedded("--key", "X_", given="in.npz"), COUNTS @ MATRIX.T)


def test_anndatas_backed_matrix():
    """anndata itself would hold pandas back for all other tests, so this has only its outline."""
    base = type("BaseCompressedSparseDataset", (), {"__module__": "anndata._core.sparse_dataset"})
    backed = type("_CSRDataset", (base,), {})()
    with h5py.File("in", "w") as file:
        store_anndata(file, "X", COUNTS)
        backed.group = file["X"]
        assert_close(A.apply(backed), COUNTS @ MATRIX.T)


SQUARE = COUNTS[:30] + COUNTS[:30].T


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (COUNTS / 2, {}),
        (scipy.sparse.csr_array(COUNTS), {}),
        (scipy.sparse.csc_array(COUNTS * (0.5 + 1j)), {"comment": "two\nlines"}),
        (scipy.sparse.coo_array(SQUARE), {"symmetry": "symmetric"}),
        (scipy.sparse.csr_array(np.sign(COUNTS)), {"field": "pattern"}),
        (scipy.sparse.csr_array((50, 30)), {}),
    ],
)
def test_matrix_market(values, options):
    scipy.io.mmwrite("in.mtx", values, **options)
    assert_close(embedded(given="in.mtx"), values @ MATRIX.T)
    lines = Path("in.mtx").read_bytes().splitlines()
    Path("in.mtx").write_bytes(b"\r\n".join([*lines[:9], b"", *lines[9:], b"", b""]))
    assert_close(embedded(given="in.mtx"), values @ MATRIX.T)


@pytest.mark.parametrize("piece_bytes", [3, 4, 7, 11, 1000])
@pytest.mark.parametrize("indent", ["", "    ", "\t"])
@pytest.mark.parametrize("blank", ["\n", "\r\n", "     \n", " \t \r\n"])
def test_matrix_market_with_blank_lines(monkeypatch, blank, indent, piece_bytes):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 8 * piece_bytes)
    monkeypatch.setattr(scipy_files, "_CACHED_BYTES", 2)
    header = "%%MatrixMarket matrix coordinate pattern general\n9 30 9"
    lines = (f"\n{blank * (i % 3)}{indent * (i % 2)}{i} {i}" for i in range(1, 10))
    Path("in.mtx").write_bytes("".join([header, *lines]).encode())
    assert_close(embedded(given="in.mtx"), MATRIX.T[:9])


def test_a_truncated_matrix_market_file(capsys):
    scipy.io.mmwrite("in.mtx", scipy.sparse.csr_array(COUNTS))
    Path("in.mtx").write_text("".join(Path("in.mtx").read_text().splitlines(True)[:-1]))
    assert "entries, and its header says" in refusal(capsys, given="in.mtx")
