"""`GradientSketch` with `backward()` and then `take()`."""

import copy
import gc
import weakref
from dataclasses import dataclass

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from fastjl.torch import GradientSketch
from tests.pytorch import zoo
from tests.pytorch.per_sample import FORMS, M, Model, assert_rows, check, losses_of, one_by_one

pytestmark = pytest.mark.usefixtures("seeded")


@pytest.fixture
def model():
    return nn.Sequential(nn.Linear(5, 4), nn.PReLU(), nn.Linear(4, 2)).double()


X = torch.randn(7, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def test_all_gradients_stay_as_they_would_be(model):
    def run(model):
        x = X.clone().requires_grad_()
        (y := model(x)).retain_grad()
        y.sin().sum().backward()
        return [each.grad for each in (x, y, *model.parameters())]

    expected = run(copy.deepcopy(model))
    with GradientSketch(model, M):
        assert_close(run(model), expected, rtol=0, atol=0)


def test_each_batch_adds_rows_and_a_second_loss_adds_to_them(model):
    expected, sketch = one_by_one(model, losses_of(model, X)), GradientSketch(model, M)
    with sketch:
        with torch.no_grad():
            model(X)
        (loss := model(X[:3]).sin().sum()).backward(retain_graph=True)
        model(X[3:6]).sin().sum().backward()
        model(X[6:]).sin().sum().backward()
        loss.backward()
        with pytest.raises(RuntimeError, match="retain_graph=True"):
            loss.backward()
        torch.ones(1, requires_grad=True).exp().backward()  # which is none of its business
    assert_close(sketch.take(), torch.cat([2 * expected[:3], expected[3:]]))
    model(X).sum().backward()
    with pytest.raises(RuntimeError, match="inside the with block"):
        sketch.take()


@pytest.mark.parametrize(
    "run",
    [
        lambda y, _: y.backward(y.detach().cos()),
        lambda y, _: y.mul_(2).div(2).sin().sum().backward(),
        lambda y, parameters: y.sin().sum().backward(inputs=parameters[:1]),
        lambda y, parameters: torch.autograd.grad(y.sin().sum(), parameters)[0].sum(),
        lambda y, parameters: torch.autograd.grad(y.sin().sum(), parameters, create_graph=True),
    ],
)
def test_other_ways_to_go_backward(run, model):
    x = X[:6].view(2, 3, 5)
    with GradientSketch(model, M) as sketch:
        run(model(x), list(model.parameters()))
    assert_close(sketch.take(), one_by_one(model, losses_of(model, x)))


def test_outputs_that_feed_one_another():
    @dataclass
    class Both:
        hidden: torch.Tensor
        logits: torch.Tensor

    model, _ = zoo.custom(lambda s, x: Both(hidden := s.first(x), s.last(hidden)))
    x = torch.randn(3, 16)
    check(model, lambda: ((y := model(x)).hidden * y.logits).sum(1), FORMS[1:])


def test_a_forward_pass_alone_is_forgotten(model):
    with GradientSketch(model, M):
        x = X.clone()
        memory = weakref.ref(x.untyped_storage())
        model(x)
        del x
        gc.collect()
        assert memory() is None


def _time_major_input(model, x):
    return model.last(model.other(model.first(x))[0])


@pytest.mark.parametrize(
    ("forward", "loss", "reason"),
    [
        (lambda s, x: s.first(x.transpose(0, 1)), lambda s, x: s(x)[:, 0].sum(), "by chance"),
        (lambda s, x: s.first(x.transpose(0, 1)), lambda s, x: s(x[:3]).sum(), "the batch first"),
        (lambda s, x: s.first(x).sum(), lambda s, x: s(x), "the batch first"),
        (lambda s, x: s.first(x), lambda s, x: s(x).sum() + s.last.bias.sum(), r"uses last\.bias"),
        (lambda s, x: s.first(x), lambda s, x: s.first(x).sum(), r"uses first\.(weight|bias)"),
        (lambda s, x: s.first(x), lambda s, x: s(x).sum() + s(x + 1).sum(), "several calls"),
        (lambda s, x: s.norm(s.first(x)), lambda s, x: s(x).sin().sum(), r"model\.eval"),
        (_time_major_input, lambda s, x: s(x[:3]).sum(), "as if that were time"),
        (
            lambda s, x: (s.first(x[:, 0]), s.last(torch.eye(4, 16))),
            lambda s, x: torch.mul(*s(x)).sum(),
            "by chance",
        ),
    ],
)
def test_it_names_take_losses_where_it_cannot_be_sure(forward, loss, reason):
    layers = {"first": nn.Linear(16, 16), "other": nn.GRU(16, 16), "last": nn.Linear(16, 16)}
    model = Model(forward, **layers, norm=nn.BatchNorm1d(4))
    with GradientSketch(model, M) as sketch:
        with pytest.raises(RuntimeError, match=rf"{reason}.*take\(losses\)"):
            loss(model, torch.randn(4, 4, 16)).backward()
        with pytest.raises(RuntimeError, match="no gradient has been recorded"):
            sketch.take()


def test_a_square_batch_is_tested_once_and_draws_no_random_number():
    sizes = []

    def forward(self, x):
        sizes.append(len(x))
        return self.last(self.first(x)) + 0 * torch.rand(())

    model, losses = zoo.custom(forward)
    expected = one_by_one(model, losses)
    with GradientSketch(model, M) as sketch:
        for _ in range(2):
            loss, state = losses().sum(), torch.get_rng_state()
            loss.backward()
            assert_rows(sketch.take(), expected)
            assert torch.equal(state, torch.get_rng_state())
    assert sizes == [6, 6, 2, 6]
