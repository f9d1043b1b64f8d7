"""A plain forward and backward pass, and each way to run one with `GradientSketch`."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from torch import Tensor, nn

from benchmarks.timing import Call
from fastjl.torch import GradientSketch

Losses: TypeAlias = Callable[[], Tensor]  # it runs the model


def passes(model: nn.Module, losses: Losses, m: int, can_be_fixed: bool = True) -> dict[str, Call]:
    def plain() -> None:
        losses().sum().backward()
        model.zero_grad()

    def with_losses(sketch: GradientSketch) -> Tensor:
        with sketch:
            return sketch.take(losses())

    def with_backward(sketch: GradientSketch) -> Tensor:
        with sketch:
            plain()
            return sketch.take()

    calls: dict[str, Call] = {"the passes alone": plain}
    for is_fixed in (False, True)[: 1 + can_be_fixed]:
        for name, form in {"take(losses)": with_losses, "backward()": with_backward}.items():
            sketch = GradientSketch(model, m, fixed_layout=is_fixed)
            calls[name + ", fixed layout" * is_fixed] = partial(form, sketch)
    return calls
