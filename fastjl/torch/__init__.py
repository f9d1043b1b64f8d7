"""A layer, and embeddings of gradients, for PyTorch. Operators take tensors without this.

Importing it also registers the operations that a saved `torch.export` program needs.
"""

from fastjl import former_names
from fastjl.torch.calls import operations  # noqa: F401  Registers the operations of saved programs.
from fastjl.torch.gradient_projector import GradientProjector
from fastjl.torch.gradient_sketch import GradientSketch
from fastjl.torch.projection import Projection

__all__ = ["GradientProjector", "GradientSketch", "Projection"]

former_names.publish(globals(), __all__)
