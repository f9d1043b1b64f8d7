"""Lets operators take each library's arrays. An adapter is imported with its first array."""

from fastjl.operators.inputs import ADAPTER_MODULES


def register() -> None:
    own = {"numpy": "numpy", "cupy": "cupy", "dask": "dask", "stored": "stored", "other": "other"}
    torchs = {"tensor": "tensors", "dtensor": "distributed", "symbol": "symbols"}
    ADAPTER_MODULES.update({kind: f"{__name__}.{name}_arrays" for kind, name in own.items()})
    ADAPTER_MODULES.update({kind: f"fastjl.torch.calls.{name}" for kind, name in torchs.items()})
