"""Projects a model's per-sample gradients as they come, by layer and in half precision."""

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

import fastjl
from fastjl.torch import GradientProjector


def digits_and_model(samples: int) -> tuple[Tensor, Tensor, nn.Module]:
    torch.manual_seed(0)
    digits = load_digits()
    X, y = torch.tensor(digits.data[:samples] / 16).float(), torch.tensor(digits.target[:samples])
    layers = nn.Linear(64, 256), nn.Tanh(), nn.Linear(256, 256), nn.Tanh(), nn.Linear(256, 10)
    return X, y, nn.Sequential(*layers)


def per_sample_gradients(X: Tensor, y: Tensor, model: nn.Module) -> dict[str, Tensor]:
    """For each parameter, a tensor of shape (samples, *parameter.shape)."""

    def loss(parameters: dict[str, Tensor], x: Tensor, label: Tensor) -> Tensor:
        logits = torch.func.functional_call(model, parameters, (x,))
        return nn.functional.cross_entropy(logits, label)

    parameters = {name: values.detach() for name, values in model.named_parameters()}
    return torch.vmap(torch.func.grad(loss), (None, 0, 0))(parameters, X, y)


def main(samples: int = 64, m: int = 2048) -> dict[str, float]:
    X, y, model = digits_and_model(samples)
    exact = per_sample_gradients(X, y, model)
    gradients = {name: values.bfloat16() for name, values in exact.items()}
    n = sum(parameter.numel() for parameter in model.parameters())

    projections = {
        "apply_parts": fastjl.sketch(m, n, seed=0).apply_parts(gradients),
        # What TRAK takes as its `projector`. Its entries have unit variance, hence the scale.
        "GradientProjector": GradientProjector(n, m).project(gradients, model_id=1) / m**0.5,
    }

    products = torch.stack([part.flatten(1) @ part.flatten(1).T for part in exact.values()]).sum(0)
    errors = {}
    for name, projected in projections.items():
        errors[name] = float((projected @ projected.T - products).norm() / products.norm())
        print(f"{name}, {n} parameters to {m}: inner products are off by {errors[name]:.1%}")
    return errors


if __name__ == "__main__":
    main()
