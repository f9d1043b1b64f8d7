"""The private names that fastjl imports from torch. `make test-torch-versions` checks them."""

from collections.abc import Callable
from typing import Any

import torch
from torch._C import _functorch as functorch
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd import forward_ad
from torch.autograd.function import _SingleLevelFunction as SingleLevelFunction
from torch.utils._python_dispatch import _disable_current_modes as disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.checkpoint import _Holder as CheckpointHolder

__all__ = [
    "CheckpointHolder",
    "SingleLevelFunction",
    "disable_current_modes",
    "enable_single_level_autograd_function",
    "functorch",
    "tree_leaves",
    "tree_map_only",
]

_core: Any = torch._C
below_autograd = _core._AutoDispatchBelowAutograd
below_version_counting = _core._AutoDispatchBelowADInplaceOrView
without_functorch = _core._DisableFuncTorch
jit_trace, set_jit_trace = _core._get_tracing_state, _core._set_tracing_state
set_forward_mode = forward_ad._set_fwd_grad_enabled
current_pass = _core._current_graph_task_id
at_end_of_pass = torch.autograd.Variable._execution_engine.queue_callback
raw_stream: Any = getattr(_core, "_cuda_getCurrentRawStream", None)  # which a build for CPUs lacks


def _probe(owner: object, name: str) -> Callable[[], object]:
    """Where one is missing we cannot tell, so the call takes the safe way, through torch."""
    return getattr(owner, name, lambda: True)


_has_transforms = _probe(_core, "_are_functorch_transforms_active")
_has_dispatch_modes = _probe(_core, "_len_torch_dispatch_stack")
_has_function_modes = _probe(_core, "_is_torch_function_mode_enabled")
_is_tracing = _probe(_core, "_is_tracing")
_is_profiling = _probe(_core._autograd, "_profiler_enabled")


def is_in_forward_mode() -> bool:
    return getattr(forward_ad, "_current_level", 0) >= 0


def is_watched() -> bool:
    """Whether a transform, a mode, a tracer or the profiler is looking at operations."""
    return bool(
        _has_transforms()
        or _has_dispatch_modes()
        or _has_function_modes()
        or _is_tracing()
        or _is_profiling()
        or getattr(forward_ad, "_current_level", 0) >= 0
    )
