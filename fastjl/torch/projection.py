"""An operator as a layer of a model."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from fastjl import checks
from fastjl.adapters.torch_checks import joined_type
from fastjl.operators import file_format, storage
from fastjl.operators.operator import Operator, checked_operator
from fastjl.operators.parts import as_parts, checked_parts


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
    The `state_dict` holds what `Operator.save` would write, as a tensor of bytes. Loading it
    replaces `operator`, which must have the same shape. An operator that holds a matrix of your
    own has no such state: pickle the module instead.

    Examples
    --------
    >>> import torch, fastjl.torch
    >>> layer = fastjl.torch.Projection(fastjl.sketch(16, 1000))
    >>> layer(torch.ones(4, 1000, dtype=torch.bfloat16)).dtype
    torch.bfloat16
    """

    def __init__(self, operator: Operator) -> None:
        super().__init__()
        self.operator = checked_operator("operator", operator)

    def forward(self, x: Tensor | Sequence[Tensor] | Mapping[Any, Tensor]) -> Tensor:
        """Embed a tensor, or parts as `Operator.apply_parts` does.

        Parameters
        ----------
        x : tensor, or a sequence or dict of them
            Of shape (..., n), or parts of shape (batch, ...) that hold n numbers per point.

        Returns
        -------
        tensor
            Of shape (..., m) or (batch, m).
        """
        if isinstance(x, torch.fx.Proxy):
            return x.tracer.create_proxy("call_function", _project, (self.operator, x), {})
        return _project(self.operator, x)

    def extra_repr(self) -> str:
        """The operator, for the printed form of a model.

        Returns
        -------
        str
        """
        return repr(self.operator)

    def get_extra_state(self) -> Tensor:
        """What `state_dict` keeps of the operator.

        Returns
        -------
        tensor
            The bytes of its saved file. Every checkpoint format can hold a tensor.
        """
        content = file_format.encoded(self.operator._recipe)
        return torch.tensor(list(content), dtype=torch.uint8, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """Take the operator from a `state_dict`, unless its shape differs.

        Parameters
        ----------
        state : tensor
            From `get_extra_state`.
        """
        try:  # a checkpoint may have been converted to half precision, which keeps bytes exact
            loaded = storage.decoded(bytes(state.to(torch.uint8).tolist()))
        except (ValueError, TypeError, AttributeError) as error:
            raise RuntimeError(f"cannot load a Projection's operator: {error}") from error
        if loaded.shape != self.operator.shape:
            raise RuntimeError(
                f"size mismatch: the state holds an operator of shape {loaded.shape}, "
                f"and this Projection's has shape {self.operator.shape}"
            )
        self.operator = loaded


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
