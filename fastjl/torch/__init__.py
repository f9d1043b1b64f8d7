"""A layer, and embeddings of gradients, for PyTorch. Operators take tensors without this.

Importing it also registers the operations that a saved `torch.export` program needs.
"""

from fastjl.adapters import torch_ops  # noqa: F401  Registers the operations of saved programs.
from fastjl.torch.gradient_projector import GradientProjector
from fastjl.torch.gradient_sketch import GradientSketch
from fastjl.torch.projection import Projection

__all__ = ["GradientProjector", "GradientSketch", "Projection"]
