"""Lets operators take other libraries' arrays. Each adapter is imported with its first array."""

from types import ModuleType

from fastjl.operators.inputs import ADAPTERS


def _torch_tensors() -> ModuleType:
    from fastjl.adapters import torch_tensors  # torch.compile cannot follow importlib

    return torch_tensors


def _dask_arrays() -> ModuleType:
    from fastjl.adapters import dask_arrays

    return dask_arrays


def _stored_arrays() -> ModuleType:
    from fastjl.adapters import stored_arrays

    return stored_arrays


def register() -> None:
    ADAPTERS["torch.Tensor"] = _torch_tensors
    ADAPTERS["dask.Array"] = _dask_arrays
    ADAPTERS["h5py.Dataset"] = ADAPTERS["zarr.Array"] = _stored_arrays
