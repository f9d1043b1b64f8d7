"""An operator as a layer of a model."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from fastjl import checks
from fastjl.operators import file_format
from fastjl.operators.operator import Operator, checked_operator
from fastjl.operators.parts import as_parts, checked_parts
from fastjl.streams import drawn_seeds
from fastjl.torch.calls.checks import joined_type
from fastjl.torch.operator_state import Reading, fingerprint, new_reading, with_values
from fastjl.tracing import by_token, constant_when_compiled, token_for

# torch's key for `get_extra_state`, which checkpoints hold. As the name of a buffer too, it is
# reached by DistributedDataParallel and by `functional_call`.
_STATE = "_extra_state"
_STALE_GRAPH = (
    "this graph was made for another operator than the Projection's state now holds. Change the "
    "state with load_state_dict, which makes torch.compile start again"
)


class Projection(torch.nn.Module):
    """A layer without parameters that applies an operator along the last axis.

    Its result has its input's type, so it fits into a model in half precision. Integers give
    float64, and a complex operator gives complex numbers.

    Parameters
    ----------
    operator : fastjl.Operator
        Of shape (m, n).

    Notes
    -----
    Its one buffer names the operator. So loading a `state_dict` replaces `operator`, by one of the
    same shape, and DistributedDataParallel gives every rank the first one's. An operator that
    holds a matrix of your own has no such state: pickle the module instead.

    Examples
    --------
    >>> import torch, fastjl.torch
    >>> layer = fastjl.torch.Projection(fastjl.sketch(16, 1000))
    >>> layer(torch.ones(4, 1000, dtype=torch.bfloat16)).dtype
    torch.bfloat16
    """

    _own: Reading  # of its own buffer
    _lent: Reading  # of the last one that was put in its place, as by `functional_call`
    _compiled: Reading  # torch.compile guards on this, and so starts again when it changes
    _drawn_in: int | None  # the process that drew the seed, until some other state replaces it

    def __init__(self, operator: Operator) -> None:
        super().__init__()
        self._token = token_for(self)
        self.register_buffer(_STATE, None)
        self.operator = operator

    @property
    def operator(self) -> Operator:
        """The operator that the layer's state names."""
        state = self._buffers[_STATE]
        if torch.compiler.is_dynamo_compiling():
            _follow_while_compiling(self._token, state)
            reading = self._compiled
        else:
            reading = self._follow(state)
            if type(state) is Tensor:
                return reading.operator
        if state is not None and not state.is_meta:  # a graph holds its operator as a constant
            torch._assert_async(fingerprint(state) == reading.fingerprint, _STALE_GRAPH)
        return reading.operator

    @operator.setter
    def operator(self, operator: Operator) -> None:
        self._take(checked_operator("operator", operator))
        is_drawn = any(seed in drawn_seeds for seed in operator._recipe.seeds())
        self._drawn_in = os.getpid() if is_drawn else None

    def forward(self, x: Tensor | Sequence[Tensor] | Mapping[Any, Tensor]) -> Tensor:
        """Embed a tensor, or parts as `Operator.apply_parts` does.

        Parameters
        ----------
        x : tensor, or a sequence or dict of them
            Of shape (..., n), or parts of shape (batch, ...) that hold n numbers per point. A
            tensor may be nested.

        Returns
        -------
        tensor
            Of shape (..., m) or (batch, m).
        """
        if isinstance(x, torch.fx.Proxy):
            return x.tracer.create_proxy("call_function", _project, (self.operator, x), {})
        operator = self.operator
        if not torch.compiler.is_dynamo_compiling() and self._drawn_in:
            self._warn_if_ranks_differ()
        return _project(operator, x)

    def extra_repr(self) -> str:
        """The operator, for the printed form of a model.

        Returns
        -------
        str
        """
        return repr(self.operator)

    def get_extra_state(self) -> Tensor:
        """The operator as a tensor, which `set_extra_state` takes.

        Returns
        -------
        tensor
            The bits of its saved file, as `state_dict` holds them.
        """
        file_format.encoded(self.operator._recipe)  # which says why, if it cannot be saved
        return self._buffers[_STATE].detach().clone()  # type: ignore[union-attr]

    def set_extra_state(self, state: Tensor) -> None:
        """Take the operator from a `state_dict`, unless its shape differs.

        Parameters
        ----------
        state : tensor
            From `state_dict` or `get_extra_state`, or an average of copies of one.
        """
        if (values := with_values(state if isinstance(state, Tensor) else None)) is None:
            given = checks.described(state)
            raise RuntimeError(f"cannot load a Projection's operator: got {given}, with no values")
        self._take(self._own.renewed(values).operator)
        self._drawn_in = None

    def _take(self, operator: Operator, device: torch.device | None = None) -> None:
        """A new buffer, so that an earlier `state_dict` keeps what it held."""
        earlier = self._buffers[_STATE]
        device = device or (torch.get_default_device() if earlier is None else earlier.device)
        self._own = self._lent = self._compiled = reading = new_reading(operator, device)
        self._buffers[_STATE] = reading.state

    def _follow(self, given: Tensor | None) -> Reading:
        """What that state holds. For one without values, such as a fake, what its own does."""
        state = with_values(given)
        if state is not None and state is not self._own.state:
            self._lent = reading = self._lent.renewed(state)
            return reading
        if (own := self._own).state is None:
            return own
        if own.state._version:  # it has been written to
            self._drawn_in = None
        if (reading := own.renewed(own.state)) is not own:
            self._own = self._compiled = reading
        return reading

    def _warn_if_ranks_differ(self) -> None:
        ranks = torch.distributed
        if self.training and ranks.is_available() and ranks.is_initialized():
            if self._drawn_in == os.getpid() and ranks.get_world_size() > 1:
                message = (
                    f"this Projection's {self._own.operator} drew its seed at random, so each rank "
                    "has another matrix unless you have broadcast it. Give the operator a seed=, "
                    "such as seed=0, or seed=torch.default_generator after torch.manual_seed"
                )
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._drawn_in = None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Projection:
        """The state follows a model to its device, but no cast or `to_empty` may change it."""
        operator, before = self.operator, self._buffers[_STATE]
        super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        if (after := self._buffers[_STATE]) is not None and after is not before:
            self._take(operator, after.device)
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """The buffer itself, since torch.distributed.checkpoint loads in place."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if (state := self._buffers[_STATE]) is not None:
            destination[prefix + _STATE] = state if keep_vars else state.detach()
            self._own = self._own._replace(stamp=None)  # a broadcast into it counts no new version

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        """With `assign=True` the state goes to the given one's device, as the weights do."""
        # `set_extra_state` loads it. torch's own copy into the buffer would refuse another length.
        self._non_persistent_buffers_set.add(_STATE)
        try:
            super()._load_from_state_dict(*arguments, **options)
        finally:
            self._non_persistent_buffers_set.remove(_STATE)
        given, prefix, metadata = arguments[:3]
        if metadata.get("assign_to_params_buffers") and prefix + _STATE in given:
            self._take(self.operator, given[prefix + _STATE].device)

    def __getstate__(self) -> dict[str, Any]:
        passing = "_own", "_lent", "_compiled", "_token", "_drawn_in"
        everything = super().__getstate__()  # type: ignore[no-untyped-call]
        kept = {key: value for key, value in everything.items() if key not in passing}
        return kept | {"operator": self.operator}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle may lack the buffer."""
        others = {key: value for key, value in state.items() if key != "operator"}
        super().__setstate__(others)  # type: ignore[no-untyped-call]
        self._token, self._drawn_in = token_for(self), None
        self.register_buffer(_STATE, self._buffers.get(_STATE))
        self._take(state["operator"])


@constant_when_compiled
def _follow_while_compiling(token: str, state: Tensor | None) -> None:
    """torch.compile runs this on the real state, and does not trace it."""
    layer = by_token[token]
    layer._compiled = layer._follow(state)
    layer._warn_if_ranks_differ()


def _project(operator: Operator, x: object) -> Tensor:
    if isinstance(x, Tensor):
        return operator.apply(x, dtype=_kept(operator, x.dtype))
    parts: list[Tensor] = (
        [] if hasattr(x, "shape") else checked_parts(as_parts(x), operator.shape[1])
    )
    if not parts or not isinstance(parts[0], Tensor):
        raise TypeError(
            f"expected a tensor, or a sequence or dict of them, got {checks.described(x)}"
        )
    return operator.apply_parts(parts, dtype=_kept(operator, joined_type(parts)))


def _kept(operator: Operator, given: torch.dtype) -> torch.dtype | None:
    """The other types are kept by default."""
    is_16_bit = given in (torch.float16, torch.bfloat16)
    return given if is_16_bit and not operator._map.is_complex else None
