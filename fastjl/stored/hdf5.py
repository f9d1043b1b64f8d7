"""Datasets of h5py, with what MATLAB, Loom and netCDF say about them."""

import importlib
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl.stored import netcdf
from fastjl.stored.blocks import Index, StoredArray

MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_MARKS_OF_NETCDF = "_Netcdf4Coordinates", "_Netcdf4Dimid"


def from_dataset(dataset: Any) -> StoredArray:
    def read(index: Index) -> NDArray[Any]:
        try:
            return np.asarray(dataset[index])
        except OSError:
            if not _load_missing_filters(dataset):
                raise
        return np.asarray(dataset[index])

    attributes = dataset.attrs
    raw = _joined_if_complex(StoredArray(dataset.shape or (), dataset.dtype, read, dataset.chunks))
    if _is_loom_matrix(dataset):
        return replace(raw, transposed_by="Loom")
    if "MATLAB_class" not in attributes:
        is_netcdf = any(mark in attributes for mark in _MARKS_OF_NETCDF)
        return netcdf.unpacked(raw, attributes, is_netcdf or "_NCProperties" in dataset.file.attrs)
    if (kind := netcdf.text_of(attributes["MATLAB_class"])) not in MATLAB_NUMBERS:
        raise ValueError(f"{dataset.name} has MATLAB's class {kind}; expected numbers")
    if attributes.get("MATLAB_empty"):  # what it holds is its shape
        raise ValueError(f"{dataset.name} is an empty MATLAB array")
    return replace(raw, transposed_by="MATLAB")


def _is_loom_matrix(dataset: Any) -> bool:
    """Its rows are genes, and its columns cells."""
    is_named_so = dataset.name == "/matrix" or str(dataset.name).startswith("/layers/")
    return is_named_so and "row_attrs" in dataset.file and "col_attrs" in dataset.file


def _joined_if_complex(raw: StoredArray) -> StoredArray:
    if raw.dtype.names != ("real", "imag"):
        return raw
    dtype = np.result_type(raw.dtype["real"], np.complex64)
    return raw.converted(dtype, lambda block, _: block["real"] + dtype.type(1j) * block["imag"])


def _load_missing_filters(dataset: Any) -> bool:
    """Whether any was missing. HDF5's own error names only a folder of plug-ins."""
    is_available = importlib.import_module("h5py").h5z.filter_avail
    pipeline = dataset.id.get_create_plist()
    filters = map(pipeline.get_filter, range(pipeline.get_nfilters()))
    missing = {code: name for code, _, _, name in filters if not is_available(code)}
    if not missing:
        return False
    try:
        importlib.import_module("hdf5plugin")  # which registers its filters
        cure = "hdf5plugin lacks it too; put its plug-in in HDF5_PLUGIN_PATH"
    except ImportError:
        cure = "pip install hdf5plugin brings the common ones"
    for code, name in missing.items():
        if not is_available(code):
            named = f"{netcdf.text_of(name).partition(';')[0]} ({code})".lstrip()
            raise OSError(f"{dataset.name} needs the HDF5 filter {named}, which is missing: {cure}")
    return True
