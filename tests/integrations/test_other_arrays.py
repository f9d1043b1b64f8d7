"""pandas, JAX, HDF5 and Zarr."""

import h5py
import numpy as np
import pandas as pd
import pytest
import zarr

import fastjl
from fastjl.stored import blocks
from tests.support import assert_close, normal, run_python

A, X = fastjl.sketch(3, 4, seed=0), np.array([[1, 0, 2, 1], [5, 1, 7, 0]])
EXPECTED = X @ A.to_dense().T


@pytest.mark.parametrize(
    ("dtypes", "result"),
    [
        (["Int64", "boolean", "Float64", "UInt8"], "d"),
        (["Float32", "bool", "float32", "Int8"], "f"),
        (["int64", "bool", "float64", "bool"], "d"),
        (["category"] * 4, "d"),
    ],
)
def test_frames_of_numbers(dtypes, result):
    frame = pd.DataFrame(X, columns=list("abcd")).astype(dict(zip("abcd", dtypes, strict=True)))
    assert A.apply(frame).dtype == result
    assert_close(A.apply(frame), EXPECTED)
    product = frame @ A.T
    assert list(product.index) == [0, 1]
    assert_close(product.to_numpy(float), EXPECTED)


def test_series_and_their_arrays():
    series = pd.Series(X[0], dtype="Int64")
    for product in (A @ series, A @ series.array, series @ A.T):
        assert_close(np.asarray(product, float), EXPECTED[0])


def test_missing_values_and_text_are_named():
    frame = pd.DataFrame(X, index=["ann", "bob"], columns=list("abcd")).astype("Float64")
    with pytest.raises(TypeError, match="column 'b' has dtype"):
        A.apply(frame.assign(b="text"))
    frame.loc["bob", "c"] = pd.NA
    with pytest.raises(ValueError, match=r"1 missing value.* row bob of column 'c'"):
        A.apply(frame)
    with pytest.raises(ValueError, match="missing value"):
        A @ frame.loc["bob"]
    assert np.isnan(A.apply(frame.astype(float))[1]).all()  # as for any array with NaN


def test_a_frame_times_a_large_operator_says_what_to_do():
    frame = pd.DataFrame(np.ones((1, 2**16)))
    with pytest.warns(RuntimeWarning, match=r"A\.apply\(frame\)"):
        frame @ fastjl.sors(65, 2**16).T
    with pytest.raises(ValueError, match=r"A\.apply\(frame\)"):
        frame @ fastjl.sors(2**13, 2**16).T


@pytest.mark.heavy
def test_jax():
    """In a process of its own, since JAX objects to the forks of other tests."""
    code = """
        import jax.numpy as jnp, numpy as np, fastjl
        A = fastjl.sketch(3, 4, seed=0)
        for dtype in (jnp.bfloat16, jnp.float16, jnp.float32):
            result = A @ jnp.arange(4, dtype=dtype)
            assert result.dtype == "f" and np.allclose(result, A.to_dense() @ np.arange(4))
    """
    run_python(code, JAX_PLATFORMS="cpu")


@pytest.fixture(params=["hdf5", "chunked hdf5", "zarr"])
def stored(request, tmp_path, monkeypatch):
    """Stores an array, and fails if more than 2000 bytes of one are read at once."""
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 2000)
    kind = zarr.Array if request.param == "zarr" else h5py.Dataset
    read = kind.__getitem__

    def watched(self, *arguments):
        values = read(self, *arguments)
        assert values.nbytes <= 2000
        return values

    def store(values):
        chunks = tuple(max(1, min(length, 7)) for length in values.shape)
        if request.param == "zarr":
            return zarr.array(values, chunks=chunks)
        is_chunked = request.param == "chunked hdf5" and values.size
        return file.create_dataset(None, data=values, chunks=chunks if is_chunked else None)

    monkeypatch.setattr(kind, "__getitem__", watched)
    monkeypatch.delattr(kind, "__array__")
    with h5py.File(tmp_path / "file.h5", "w") as file:
        yield store


@pytest.mark.parametrize("options", [{}, {"basis": "dft"}, {"rounds": 2}], ids=str)
def test_stored_arrays_are_streamed(stored, options):
    B = fastjl.sors(9, 100, seed=0, **options)
    for shape, axis in [((30, 100), 1), ((100, 20), 0), ((3, 100, 8), 1), ((0, 100), 1)]:
        values = normal(shape, "f")
        result = B.apply(stored(values), axis)
        assert result.dtype == B.apply(values, axis).dtype
        assert_close(result, B.apply(values, axis))


def test_a_stored_vector_longer_than_a_block_parts_and_out(stored):
    B, values = fastjl.sketch(9, 1200, seed=0), normal((2, 1200))
    out = np.empty(9)
    assert B.apply(stored(values[0]), out=out) is out
    assert_close(out, B @ values[0])
    assert B.apply(stored(values[0]), dtype="e").dtype == np.float16
    C, values = fastjl.sketch(9, 100, seed=0), normal((20, 100), "f")
    parts = [stored(values[:, :40].reshape(20, 5, 8)), stored(values[:, 40:])]
    assert_close(C.apply_parts(parts), C.apply(values))
