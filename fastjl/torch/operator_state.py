"""An operator as a tensor that can be broadcast, averaged, cast and loaded in place.

The tensor holds the bits of the operator's saved file, as zeros and ones. Checkpoints hold it, and
docs/reproducibility.md defines it.
"""

from __future__ import annotations

import ctypes
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastjl.operators import file_format, storage
from fastjl.operators.operator import Operator
from fastjl.torch import private
from fastjl.torch.calls.memory import address_to_read

_PAGE_BYTES = 512
_LONGEST_SEED = b'"seed": %d' % (2**128 - 1)
_MOST_ROUNDING = 0.1  # that averaging leaves in a bit, even in bfloat16


@contextmanager
def _untraced() -> Iterator[None]:
    """Keeps work on a state from torch's tracers and transforms."""
    jit_trace = private.jit_trace()
    private.set_jit_trace(None)
    try:
        with (
            private.disable_current_modes(),
            private.without_functorch(),
            torch.inference_mode(False),
        ):
            yield
    finally:
        private.set_jit_trace(jit_trace)


def fingerprint(state: Tensor) -> Tensor:
    """A number that tells states apart, and that a compiled graph can compute."""
    weights = torch.arange(state.shape[-1], device=state.device).square()
    return ((state > state.max() / 2) * weights).sum()


def with_values(state: Tensor | None) -> Tensor | None:
    """The plain tensor inside those of torch.func. None for a fake or a meta tensor."""
    while state is not None and private.functorch.is_functorch_wrapped_tensor(state):
        state = private.functorch.get_unwrapped(state)
    is_plain = type(state) in (Tensor, torch.nn.Parameter)
    return state if state is not None and is_plain and not state.is_meta else None


class Reading(NamedTuple):
    """What a state held when it was last looked at."""

    operator: Operator
    state: Tensor | None = None
    stamp: object = None  # changes whenever the state may have
    content: bytes = b""
    fingerprint: int = 0

    def renewed(self, state: Tensor) -> Reading:
        """For that state as it is now. The operator stays the same object if it can."""
        stamp = _stamp(state)
        if stamp == self.stamp or (state.is_cuda and torch.cuda.is_current_stream_capturing()):
            return self
        try:
            with _untraced():
                values = _one_state(state.detach().cpu().float())
                content, number = _content(np.array(values.tolist())), int(fingerprint(values))
            operator = (
                self.operator if content == self.content else storage.decoded(content).operator
            )
        except (ValueError, TypeError, OverflowError) as error:
            raise RuntimeError(f"cannot load a Projection's operator: {error}") from error
        if operator.shape != self.operator.shape:
            raise RuntimeError(
                f"size mismatch: the state holds an operator of shape {operator.shape}, "
                f"and this Projection's has shape {self.operator.shape}"
            )
        return Reading(operator, state, stamp, content, number)


def new_reading(operator: Operator, device: torch.device) -> Reading:
    """With a new state on that device, or none if the operator cannot be saved."""
    try:
        content = file_format.encoded(operator._recipe)
    except (TypeError, ValueError):
        return Reading(operator)
    longest = len(re.sub(rb'"seed": \d+', _LONGEST_SEED, content))
    padded = content.ljust(-(-longest // _PAGE_BYTES) * _PAGE_BYTES)
    with _untraced():
        bits = np.unpackbits(np.frombuffer(padded, np.uint8))
        on_host = torch.tensor(bits, dtype=torch.float32, device="cpu")
        reading = Reading(operator, content=content.strip()).renewed(on_host)
        # On the meta device it would lose its values, and `state_dict` needs them.
        return reading._replace(state=on_host if device.type == "meta" else on_host.to(device))


def _stamp(state: Tensor) -> object:
    """The values themselves, unless reading them would wait for a GPU."""
    if state.is_cpu and state.is_contiguous():
        return state.dtype, ctypes.string_at(address_to_read(state), state.nbytes)
    return object() if state.is_inference() else (id(state), state._version)


def _one_state(values: Tensor) -> Tensor:
    """vmap hands over a stack of them."""
    if not values.numel() or not values.ndim:
        raise ValueError(f"its state has shape {tuple(values.shape)}; expected a long vector")
    rows = values.reshape(-1, values.shape[-1])
    if len(rows) > 1 and (rows != rows[0]).any():
        raise ValueError(
            "cannot vmap over states with different operators; loop over them, or give their "
            "operators one seed"
        )
    return rows[0]


def _content(values: NDArray[np.float64]) -> bytes:
    if not (np.isfinite(values).all() and values.max() > 0):
        raise ValueError("its state holds only zeros, or NaN or infinity")
    if round(values[0]) == ord("{"):  # the first format: a byte in each number
        return values.round().astype(np.uint8).tobytes().strip()
    bits = values / values.max()  # a moving average that started from zero falls short of 1
    if np.abs(bits - bits.round()).max() > _MOST_ROUNDING:
        raise ValueError(
            "its state is damaged, or an average of states with different operators. Only models "
            "whose operators have the same seed can be averaged"
        )
    return np.packbits(bits > 0.5).tobytes().strip()
