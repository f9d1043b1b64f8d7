"""Recognises each library's arrays by the names of their classes, without importing it."""

from fastjl.tracing import constant_when_compiled

# By the top-level package and the name of a class, or of one of its bases.
_KINDS = {
    "numpy.ndarray": "numpy",
    "cupy.ndarray": "cupy",
    "scipy._spbase": "sparse",
    **dict.fromkeys(["cupyx._spbase", "cupyx.spmatrix"], "gpu sparse"),
    "torch.Tensor": "tensor",
    "torch.DTensor": "dtensor",
    "torch.Proxy": "symbol",
    "dask.Array": "dask",
    **dict.fromkeys(["pandas.DataFrame", "pandas.Series", "pandas.ExtensionArray"], "pandas"),
    **dict.fromkeys(["fastjl.StoredArray", "fastjl.StoredRows"], "stored"),
    **dict.fromkeys(["h5py.Group", "zarr.Group"], "group"),
    **dict.fromkeys(["xarray.DataArray", "xarray.Variable"], "xarray"),
    "anndata.BaseCompressedSparseDataset": "anndata",
    "h5netcdf.BaseVariable": "h5netcdf",
    "h5py.Dataset": "h5py",
    "netCDF4.Variable": "netcdf4",
    "zarr.Array": "zarr",
}
_known: dict[type, str] = {}


@constant_when_compiled
def kind_of(cls: type) -> str:
    """One of the kinds above, or "other". A subclass of NumPy's array, as a masked one, is that."""
    try:
        return _known[cls]
    except KeyError:
        names = (f"{base.__module__.partition('.')[0]}.{base.__name__}" for base in cls.__mro__)
        kind = next((_KINDS[name] for name in names if name in _KINDS), "other")
        is_subclass = kind == "numpy" and cls.__base__ is not object
        return _known.setdefault(cls, "other" if is_subclass else kind)


def is_cupy(x: object) -> bool:
    return kind_of(type(x)) == "cupy"


def is_sparse(x: object) -> bool:
    return kind_of(type(x)) in ("sparse", "gpu sparse")


def is_on_gpu(x: object) -> bool:
    return kind_of(type(x)) in ("cupy", "gpu sparse")
