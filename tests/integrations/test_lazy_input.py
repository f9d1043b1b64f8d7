"""Lazy and sparse input is never loaded or made dense whole."""

import tracemalloc

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray

import fastjl
from fastjl.sklearn import FastRandomProjection
from fastjl.stored import blocks
from tests import definitions
from tests.support import assert_close, normal

A, MATRIX = fastjl.sors(8, 4000, seed=3), definitions.sors(8, 4000, 3)


def with_peak(function):
    """Its result, and the most bytes that it had allocated at once."""
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture(params=["dask", "dask by columns", "xarray of dask", "xarray of a file", "hdf5"])
def lazy(request, tmp_path, monkeypatch):
    """With its values, which take 96 MB."""
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 2**22)
    chunks = (500, 250) if request.param == "dask by columns" else (30, 4000)
    X = da.random.default_rng(0).random((3000, 4000), chunks=chunks)
    values, named = X.compute(), xarray.DataArray(X, dims=["point", "entry"], name="X")
    if request.param == "hdf5":
        with h5py.File(tmp_path / "X.h5", "w") as file:
            yield file.create_dataset("X", data=values), values
    elif request.param == "xarray of a file":
        named.to_zarr(tmp_path, consolidated=False)
        yield xarray.open_zarr(tmp_path, chunks=None, consolidated=False)["X"], values
    else:
        yield named if request.param == "xarray of dask" else X, values


def test_the_estimator_and_apply(lazy):
    X, values = lazy
    model = FastRandomProjection(8, method="sors", random_state=3)
    with da.core.config.set(num_workers=2):
        results = [with_peak(lambda: model.fit(X).transform(X))]
        results += [] if isinstance(X, da.Array) else [with_peak(lambda: A.apply(X))]
    for result, peak in results:
        assert type(result) is np.ndarray and peak < values.nbytes / 4
        assert_close(result, values @ MATRIX.T)


@pytest.mark.parametrize("pairs", [300, 150_000])
def test_distortion(lazy, pairs):
    X, values = lazy
    expected, in_memory = with_peak(lambda: fastjl.distortion(A, values, max_pairs=pairs))
    report, peak = with_peak(lambda: fastjl.distortion(A, X, max_pairs=pairs))
    assert peak < in_memory + values.nbytes / 4
    assert np.array_equal(report.errors, expected.errors)
    assert report.worst_pair == expected.worst_pair


def test_the_estimator_checks_lazy_input_too():
    X = da.from_array(normal((9, 4000)), (2, 100))
    model = FastRandomProjection(8, method="sors", random_state=3, method_params={"basis": "dct"})
    expected = X.compute()[1:] @ definitions.sors(8, 4000, 3, "dct").T
    assert_close(model.fit_transform(X[da.arange(9, chunks=2) > 0]), expected)
    for given, message in [
        (X * np.inf, "NaN or infinity"),
        (X[:, 1:], "expecting 4000 features"),
        (X * 1j, "expected real samples"),
        (list(np.ma.masked_less(X.compute(), 0)), "masked"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.transform(given)


def test_a_sparse_frame():
    X = scipy.sparse.random(3000, 4000, 0.001, "csc", random_state=0)
    frame = pd.DataFrame.sparse.from_spmatrix(X)
    frame[0], frame[1] = np.arange(3000), pd.arrays.SparseArray(np.full(3000, 2.0), fill_value=2)
    result, peak = with_peak(lambda: A.apply(frame))
    assert peak < 8 * frame.size / 4
    assert_close(result, frame.to_numpy(float) @ MATRIX.T)
    dummies = pd.get_dummies(pd.Series([2, 0, 1, 2]), sparse=True)
    assert_close(
        fastjl.sors(2, 3, seed=0).apply(dummies), definitions.sors(2, 3, 0).T[[2, 0, 1, 2]]
    )


def test_distortion_of_a_sparse_group(tmp_path):
    X = scipy.sparse.random(30, 4000, 0.01, "csr", random_state=0)
    with h5py.File(tmp_path / "X.h5", "w") as file:
        file.update(data=X.data, indices=X.indices, indptr=X.indptr, shape=X.shape)
        assert_close(fastjl.distortion(A, file).errors, fastjl.distortion(A, X.toarray()).errors)
