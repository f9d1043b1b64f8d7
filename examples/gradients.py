"""Projects a model's per-sample gradients layer by layer, without ever concatenating them."""

from collections.abc import Iterator
from typing import Any

import torch
from sklearn.datasets import load_digits

import fastjl


def per_sample_gradients(
    model: torch.nn.Module, X: torch.Tensor, y: torch.Tensor
) -> Iterator[torch.Tensor]:
    """One (samples, entries) tensor for each parameter in turn."""
    for name, parameter in model.named_parameters():

        def loss(
            values: torch.Tensor, x: torch.Tensor, label: torch.Tensor, name: str = name
        ) -> Any:
            logits = torch.func.functional_call(model, {name: values}, (x,))
            return torch.nn.functional.cross_entropy(logits, label)

        with torch.no_grad():
            gradients = torch.vmap(torch.func.grad(loss), (None, 0, 0))(parameter, X, y)
        yield gradients.flatten(1)


def main(samples: int = 64, m: int = 2048) -> float:
    torch.manual_seed(0)
    digits = load_digits()
    X, y = torch.tensor(digits.data[:samples] / 16).float(), torch.tensor(digits.target[:samples])
    layers = [torch.nn.Linear(64, 256), torch.nn.Tanh(), torch.nn.Linear(256, 256), torch.nn.Tanh()]
    model = torch.nn.Sequential(*layers, torch.nn.Linear(256, 10))

    A = fastjl.sors(m, sum(parameter.numel() for parameter in model.parameters()), seed=0)
    projected, exact_products, start = torch.zeros(samples, m), torch.zeros(samples, samples), 0
    for gradients in per_sample_gradients(model, X, y):
        stop = start + gradients.shape[1]
        projected += A.columns(start, stop).apply(gradients)
        exact_products += gradients @ gradients.T  # only to show the error
        start = stop

    error = float((projected @ projected.T - exact_products).norm() / exact_products.norm())
    print(f"{A.shape[1]} parameters to {m}: inner products of gradients are off by {error:.1%}")
    return error


if __name__ == "__main__":
    main()
