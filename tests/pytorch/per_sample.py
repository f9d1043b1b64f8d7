"""The reference for `GradientSketch`: one backward pass for each sample."""

import hashlib
import math
from functools import lru_cache

import torch
from torch import nn

import fastjl
from fastjl.torch import GradientSketch

M = 64
FORMS = "take(losses)", "backward()"


def seed_for(name, seed=0):
    return int.from_bytes(hashlib.sha256(f"{seed}/{name}".encode()).digest()[:16], "little")


@lru_cache(1024)
def _operator(name, shape):
    if len(shape) > 1:
        return fastjl.outer_sketch(M, (shape[0], math.prod(shape[1:])), seed=seed_for(name))
    n = math.prod(shape)
    return fastjl.sketch(M, max(M, n), seed=seed_for(name)).columns(0, n)


def one_by_one(model, losses, skipped=(), changed=lambda name, gradient: gradient):
    named = {n: p for n, p in model.named_parameters() if p.requires_grad and n not in skipped}
    given, rows = losses(), []
    for loss in given:
        found = torch.autograd.grad(loss, [*named.values()], retain_graph=True, allow_unused=True)
        rows.append(
            sum(
                _operator(name, g.shape).apply(changed(name, g.to_dense().double()).flatten())
                for name, g in zip(named, found, strict=True)
                if g is not None
            )
        )
    return torch.stack(rows)


def sketched(sketch, losses, form=FORMS[0]):
    with sketch:
        if form == "take(losses)":
            return sketch.take(losses())
        losses().sum().backward()
        return sketch.take()


def assert_rows(rows, expected, tolerance=2e-5):
    """Each by itself, however small it is beside the others."""
    assert rows.shape == expected.shape
    errors, sizes = (rows.cpu() - expected).norm(dim=1), expected.norm(dim=1)
    assert (errors <= tolerance * sizes).all(), errors / sizes


def check(model, losses, forms=FORMS, tolerance=2e-5, skipped=(), **options):
    """In two batches, since the second starts from the first one's layout. Gives `replayed`."""
    expected = one_by_one(model, losses, skipped)
    assert expected.any()
    for form in forms:
        sketch = GradientSketch(model, M, **options)
        for _ in range(2):
            assert_rows(sketched(sketch, losses, form), expected, tolerance)
        assert sketch.skipped == list(skipped)
    return sketch.replayed


class Model(nn.Module):
    def __init__(self, forward, **members):
        super().__init__()
        self.function = forward
        for name, member in members.items():
            setattr(self, name, member)

    def forward(self, *inputs):
        return self.function(self, *inputs)


def losses_of(model, *inputs):
    def losses():
        output = model(*inputs)
        terms = output.to(torch.promote_types(output.dtype, torch.float32)).sin()
        return terms.flatten(1).sum(1)

    return losses
