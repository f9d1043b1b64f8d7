"""What a file says about its own numbers is obeyed or refused, by `fastjl embed` and by `apply`."""

import os
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray
import zarr

import fastjl
from tests import definitions
from tests.integrations.embedding import embedded, refusal
from tests.integrations.zarr_versions import ZARR_FORMATS
from tests.support import assert_close, normal, peak_growth, run_python

with warnings.catch_warnings():
    warnings.simplefilter("ignore", RuntimeWarning)  # Cython's about NumPy's sizes, as NumPy does
    import netCDF4

pytestmark = pytest.mark.usefixtures("small_blocks_in_an_empty_folder")
A, X = fastjl.sors(8, 100, seed=3), normal((40, 100))
MATRIX = definitions.sors(8, 100, 3)
COUNTS = np.round(X) * (abs(X) > 1)


def save_matlab(values, kind="double", **options):
    with h5py.File("in", "w", userblock_size=512) as file:
        file.create_dataset("X", data=values.T, **options).attrs["MATLAB_class"] = np.bytes_(kind)
        file["#refs#/a"] = np.ones(2)


@pytest.mark.parametrize("chunks", [None, True])
@pytest.mark.parametrize("shape", [(40, 100), (100, 100), (3, 5, 100)])
def test_matlabs_rows_are_the_points(shape, chunks):
    save_matlab(values := normal(shape), chunks=chunks)
    assert_close(embedded("--last-axis"), values @ MATRIX.T)
    with h5py.File("in") as file:
        assert_close(A.apply(file["X"]), values @ MATRIX.T)
        assert_close(A.apply(file["X"], axis=0), (values @ MATRIX.T).T)  # as h5py shows it
        with pytest.raises(ValueError, match="MATLAB"):
            fastjl.sors(2, 41).apply(file["X"])


def test_a_file_that_matlab_itself_wrote():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    angles = scipy.io.loadmat(folder / "testdouble_7.4_GLNX86.mat")["testdouble"]
    result = embedded(given=str(folder / "testhdf5_7.4_GLNX86.mat"))
    assert_close(result, angles @ definitions.sors(8, 9, 3).T)


def test_matlabs_complex_numbers_and_text(capsys):
    values = normal((4, 100), complex)
    save_matlab(values.view([("real", "d"), ("imag", "d")]))
    assert_close(embedded(), values @ MATRIX.T)
    assert "MATLAB array of size (4, 100)" in capsys.readouterr().err
    save_matlab(np.full((4, 100), 65, np.uint16), "char")
    assert "MATLAB's class char" in refusal(capsys)


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}], ids=str)
def test_matlab_before_7_3(options, capsys):
    for values in (X, normal((40, 100), complex), scipy.sparse.csc_array(COUNTS)):
        scipy.io.savemat("in.mat", {"X": values, "n": 3.0, "name": "text"}, **options)
        assert_close(embedded(given="in.mat"), values @ MATRIX.T)
    assert_close(embedded("--transpose", given="in.mat"), COUNTS.T @ definitions.sors(8, 40, 3).T)
    assert "class char" in refusal(capsys, "--key", "name", given="in.mat")
    os.truncate("in.mat", 300)
    assert "cannot read in.mat" in refusal(capsys, given="in.mat")


def test_matlabs_sparse_matrix_of_zeros():
    with h5py.File("in", "w") as file:
        file["X/jc"] = np.zeros(101, np.uint64)
        file["X"].attrs.update(MATLAB_sparse=40, MATLAB_class=np.bytes_("double"))
        assert np.array_equal(A.apply(file["X"]), np.zeros((40, 8)))
    scipy.io.savemat("old.mat", {"X": scipy.sparse.csc_array((40, 100))})
    for given in ("in", "old.mat"):
        assert np.array_equal(embedded(given=given), np.zeros((40, 8)))


def save_netcdf(values, dtype="i2", fill=None, **attributes):
    with netCDF4.Dataset("in", "w") as file:
        file.createDimension("time", 40)
        file.createDimension("place", 100)
        file.createVariable("time", "d", ["time"])[:] = np.arange(40)
        variable = file.createVariable("X", dtype, ["time", "place"], fill_value=fill)
        variable.setncatts(attributes)
        variable.set_auto_maskandscale(False)
        variable[: len(values)] = values


@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("i2", {"scale_factor": 0.01, "add_offset": 273.15}),
        ("i2", {"scale_factor": np.float32(0.5)}),
        ("f4", {"add_offset": np.float32(2)}),
        ("i1", {"scale_factor": 2.0, "_Unsigned": "true"}),
    ],
)
def test_packed_numbers_are_unpacked(dtype, attributes):
    save_netcdf(np.round(20 * X), dtype, 127, **attributes)
    with netCDF4.Dataset("in") as file:
        expected = file["X"][:].data @ MATRIX.T
        assert_close(result := A.apply(file["X"]), expected)
    assert_close(embedded(), expected)
    with h5py.File("in") as file:
        assert_close(A.apply(file["X"]), expected)
        assert_close(A.apply_parts([file["X"]]), expected)
        assert A.apply(file["X"]).dtype == result.dtype


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fill": -9999}, "_FillValue"),
        ({"missing_value": np.int16([-1234, -9999])}, "missing_value"),
        ({"valid_range": np.int16([-50, 50])}, "valid_range"),
        ({"valid_min": np.int16(-50)}, "valid_min"),
        ({}, "never written"),
    ],
)
def test_missing_numbers_are_refused(options, cause, capsys):
    values = COUNTS.copy()
    values[37, 0] = -9999
    save_netcdf(values if options else values[:37], **options)
    assert cause in (line := refusal(capsys)) and "(37, 0)" in line
    with h5py.File("in") as file, pytest.raises(ValueError, match=cause):
        A.apply(file["X"])
    with netCDF4.Dataset("in") as file:
        for given in (file["X"], list(file["X"]), [[file["X"][37]]]):
            with pytest.raises(ValueError, match="masked"):
                A.apply(given)
        assert_close(A.apply(list(file["X"][:37])), values[:37] @ MATRIX.T)


@pytest.mark.parametrize(("dtype", "value"), [("u2", 65535), ("i2", -32767), ("u4", 2**32 - 1)])
@pytest.mark.parametrize("place", [(3, 5), (-1, -1), (slice(None), 7)])
def test_a_pixel_that_equals_netcdfs_mark_is_a_number(dtype, value, place):
    image = np.round(20 * abs(X)).astype(dtype)
    image[place] = value
    xarray.DataArray(image, name="X").to_netcdf("in")
    assert_close(embedded(), image @ MATRIX.T)


def test_columns_that_were_never_written(capsys):
    with netCDF4.Dataset("in", "w") as file:
        axes = [file.createDimension(name, n) for name, n in (("a", 4), ("b", 10))]
        file.createVariable("X", "u2", axes)[:, :7] = 1
    assert "never written" in refusal(capsys)


def test_a_plain_datasets_fill_value_is_a_number():
    with h5py.File("in", "w") as file:
        file.create_dataset("X", (2, 100), "d", fillvalue=7)
    assert_close(embedded(), np.full((2, 100), 7) @ MATRIX.T)


@pytest.mark.parametrize("zarr_format", ZARR_FORMATS)
@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_what_xarray_packs_into_zarr(zarr_format, dtype, capsys):
    def save(values):
        encoding = {"X": {"dtype": dtype, "scale_factor": 0.5, "_FillValue": -9999}}
        data = xarray.Dataset({"X": (["time", "place"], values)}, {"time": np.arange(40.0)})
        data.to_zarr("in", mode="w", encoding=encoding, zarr_format=zarr_format, consolidated=False)

    save(np.where(COUNTS == 3, np.nan, COUNTS))
    assert "_FillValue" in refusal(capsys)
    save(COUNTS)
    assert_close(embedded(), COUNTS @ MATRIX.T)
    assert_close(A.apply(zarr.open("in")["X"]), COUNTS @ MATRIX.T)


def arrays_of(layout):
    matrix = scipy.sparse.coo_array(COUNTS).asformat(layout)
    names = ["data", "row", "col"] if layout == "coo" else ["data", "indices", "indptr"]
    return {name: getattr(matrix, name) for name in names}


def sparse_group(kind, layout):
    """As AnnData and MATLAB lay them out, or with a shape beside the vectors."""
    file = zarr.open_group("in", mode="w") if kind == "anndata in zarr" else h5py.File("in", "w")
    arrays, attributes = arrays_of(layout), {}
    if kind == "plain":
        arrays["shape"] = np.array(COUNTS.shape)
    elif kind == "matlab":
        arrays = dict(zip(["data", "ir", "jc"], arrays.values(), strict=True))
        arrays |= {name: arrays[name].astype(np.uint64) for name in ("ir", "jc")}
        attributes = {"MATLAB_sparse": 40, "MATLAB_class": np.bytes_("double")}
    else:
        attributes = {"encoding-type": f"{layout}_matrix", "shape": [40, 100]}
    group = file.create_group("X")
    group.attrs.update(attributes)
    for name, values in arrays.items():
        group[name] = values
    return group


@pytest.mark.parametrize(
    ("kind", "layout"),
    [
        ("anndata", "csr"),
        ("anndata", "csc"),
        ("anndata in zarr", "csr"),
        ("plain", "csc"),
        ("matlab", "csc"),
    ],
)
def test_a_sparse_group_is_one_matrix(kind, layout, capsys):
    group = sparse_group(kind, layout)
    assert_close(A.apply(group), COUNTS @ MATRIX.T)
    assert_close(fastjl.sketch(8, 40, seed=0) @ group, definitions.sketch(8, 40, 0) @ COUNTS)
    if isinstance(group, h5py.Group):
        group.file.close()
    assert "--key X" in (line := refusal(capsys, "--key", "X/data")) and "sparse" in line
    assert_close(embedded(), COUNTS @ MATRIX.T)


def test_among_other_arrays_it_is_listed_whole(capsys):
    with sparse_group("anndata", "csr").file as file:
        file["obsm/pca"] = X[:, :9]
    assert "X (40, 100), obsm/pca (40, 9)" in (line := refusal(capsys)) and "X/data" not in line


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_a_sparse_npz_that_names_no_format(layout, capsys):
    np.savez("in.npz", shape=COUNTS.shape, labels=np.ones(40), **arrays_of(layout))
    assert "sparse" in refusal(capsys, "--key", "data", given="in.npz")
    assert_close(embedded("--key", "labels", given="in.npz"), definitions.sors(8, 40, 3).sum(1))
    np.savez("in.npz", shape=COUNTS.shape, **arrays_of(layout))
    assert_close(embedded(given="in.npz"), COUNTS @ MATRIX.T)


def test_a_square_one_could_be_either(capsys):
    square = scipy.sparse.csr_array(X[:, :40])
    np.savez("in", shape=(40, 40), data=square.data, indices=square.indices, indptr=square.indptr)
    assert "CSR or CSC" in refusal(capsys, given="in.npz")


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_sparse_groups_are_streamed(layout):
    count, length = 2000, 5000
    with h5py.File("in", "w") as file:
        file["X/data"] = np.ones(count * length)
        file["X/indices"] = np.tile(np.arange(length), count)
        file["X/indptr"] = np.arange(count + 1) * length
        file["X/shape"] = (count, length) if layout == "csr" else (length, count)
    setup = "import h5py, fastjl.cli; fastjl.stored.blocks.BLOCK_BYTES = 2**21"
    arguments = ["embed", os.path.abspath("in"), os.path.abspath("out.npy"), "--dim", "8"]
    assert peak_growth(setup, f"assert fastjl.cli.main({arguments}) == 0") < 40 * 2**20


def test_a_filter_is_loaded_from_hdf5plugin_or_named():
    write = """
        import h5py, hdf5plugin, numpy as np
        with h5py.File("in", "w") as file:
            file.create_dataset("X", data=np.ones((40, 100)), **hdf5plugin.Blosc())
    """
    run_python(write, cwd=".", HDF5_PLUGIN_PATH="none")  # importing netCDF4 has set that
    embed = "import sys, fastjl.cli; sys.exit(fastjl.cli.main('embed in out.npy --dim 8'.split()))"
    apply = "import fastjl, h5py; fastjl.sors(8, 100).apply(h5py.File('in')['X'])"
    for code in (embed, apply):
        without = f"import sys; sys.modules['hdf5plugin'] = None; {code}"
        said = run_python(without, check=False, cwd=".", HDF5_PLUGIN_PATH="none").stderr
        assert "filter blosc" in said and "install hdf5plugin" in said
        run_python(code, cwd=".", HDF5_PLUGIN_PATH="none")
