"""Sees through the wrappers in which torch puts a model."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

_INNER_NAMES = "_orig_mod", "_checkpoint_wrapped_module"
_PARALLEL = nn.DataParallel, nn.parallel.DistributedDataParallel


class Names(NamedTuple):
    """Each is found by its name in the bare model, and by that inside its wrappers."""

    modules: dict[str, nn.Module]
    parameters: dict[str, Tensor]
    bare: dict[Tensor, str]  # each parameter's first name in the bare model


def names_in(model: nn.Module) -> Names:
    wrapped = dict(nn.Module.named_modules(model, remove_duplicate=False))
    names, bare_paths = Names(dict(wrapped), {}, {}), {"": ""}
    for path, module in wrapped.items():
        _refuse_flat_parameters(module)
        if path:
            above, _, last = path.rpartition(".")
            is_inner = _inner_of(wrapped[above]) is module
            bare_paths[path] = bare_paths[above] if is_inner else _joined(bare_paths[above], last)
        names.modules[bare_paths[path]] = module
        for own, each in nn.Module.named_parameters(module, recurse=False, remove_duplicate=False):
            names.parameters.setdefault(_joined(path, own), each)
            names.parameters[name := _joined(bare_paths[path], own)] = each
            names.bare.setdefault(each, name)
    return names


def _joined(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name


def _inner_of(module: nn.Module) -> nn.Module | None:
    children = module._modules
    names = ("module",) if isinstance(module, _PARALLEL) else _INNER_NAMES
    return next((children[name] for name in names if name in children), None)


def unwrapped(model: nn.Module) -> nn.Module:
    inner = _inner_of(model)
    return model if inner is None else unwrapped(inner)


def _refuse_flat_parameters(module: nn.Module) -> None:
    if type(module).__name__ == "FullyShardedDataParallel":
        raise TypeError(
            "FullyShardedDataParallel hides the parameters from GradientSketch; use fully_shard"
        )


def sharded_modules(model: nn.Module) -> list[Any]:
    """Those of FSDP2, whose class has no public name before torch 2.6."""
    return [each for each in model.modules() if hasattr(type(each), "set_reshard_after_backward")]


@contextmanager
def gathered(model: nn.Module) -> Iterator[None]:
    """Keeps FSDP2's parameters whole.

    Each rank runs as many passes as its own batch needs, so none of those may wait for the others.
    """
    modules = sharded_modules(model)
    resharded = [module for module in modules if _reshards(module)]
    for module in modules:
        module.set_reshard_after_backward(False, recurse=False)
        module.unshard()
    try:
        yield
    finally:
        for module in resharded:
            module.set_reshard_after_backward(True, recurse=False)
            module.reshard()


def _reshards(module: Any) -> bool:
    """torch has no public way to read this setting."""
    state = module._get_fsdp_state()
    groups = getattr(state, "_fsdp_param_groups", None) or [state._fsdp_param_group]
    return all(group is None or group.reshard_after_backward for group in groups)


def uncompiled() -> AbstractContextManager[object]:
    """A compiled model's graph is one node, all of which would have to be replayed."""
    is_possible = "torch._dynamo" in sys.modules and hasattr(torch.compiler, "set_stance")
    return torch.compiler.set_stance("force_eager") if is_possible else nullcontext()
