"""Lets operators take each library's arrays. An adapter is imported with its first array."""

from fastjl.operators.inputs import ADAPTERS

_MODULES = {
    "numpy.ndarray": "numpy_arrays",
    "cupy.ndarray": "cupy_arrays",
    "torch.Tensor": "torch_tensors",
    "torch.DTensor": "torch_distributed",
    "dask.Array": "dask_arrays",
    "fastjl.StoredArray": "stored_arrays",
    "fastjl.StoredRows": "stored_arrays",
    "builtins.object": "other_arrays",
}


def register() -> None:
    ADAPTERS.update({kind: f"{__name__}.{module}" for kind, module in _MODULES.items()})
