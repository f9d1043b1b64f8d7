"""`Projection`, and `GradientProjector` inside the real TRAK."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.testing import assert_close
from trak import TRAKer, projectors

import fastjl
from fastjl.torch import GradientProjector, Projection
from tests import definitions
from tests.factories import FACTORIES, over
from tests.operators.test_seeds import FIXTURES, assert_pinned
from tests.support import normal

X = torch.from_numpy(normal((3, 300), "f"))


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32, torch.float64])
def test_a_model_trains_in_any_precision(dtype):
    A = fastjl.sketch(20, 300, seed=0)
    model = nn.Sequential(nn.Linear(300, 300), Projection(A), nn.Linear(20, 2)).to(dtype)
    model(X.to(dtype)).sum().backward()
    assert model[0].weight.grad.abs().sum() > 0
    assert not list(model[1].parameters())
    expected = A.apply(X.to(dtype)).to(dtype)
    assert torch.equal(model[1](X.to(dtype)), expected)
    assert torch.equal(model[1]({"a": X[:, :7].to(dtype), "b": X[:, 7:].to(dtype)}), expected)
    assert torch.equal(torch.fx.symbolic_trace(model)(X.to(dtype)), model(X.to(dtype)))


@over([factory for factory in FACTORIES if factory.can_save])
def test_a_state_dict_restores_the_matrix(factory):
    saved, fresh = (Projection(factory.operator(24, 300, seed=None)) for _ in range(2))
    assert not torch.equal(saved(X), fresh(X))
    fresh.load_state_dict(through_a_file(saved.state_dict()))
    assert torch.equal(saved(X), fresh(X))
    assert torch.equal(copy.deepcopy(saved)(X), pickle.loads(pickle.dumps(saved))(X))


def test_a_stored_state_opens():
    layer = Projection(fastjl.sors(24, 300))
    state = torch.tensor(list((FIXTURES / "sketch.saved.json").read_bytes()), dtype=torch.uint8)
    layer.load_state_dict({"_extra_state": state.bfloat16()})
    assert_pinned(layer.operator, "sketch")
    assert torch.equal(layer.get_extra_state(), layer.state_dict()["_extra_state"])
    bits = layer.state_dict()["_extra_state"].numpy().astype(np.uint8)
    assert np.packbits(bits).tobytes() == bytes(state.tolist()).ljust(512)


def test_a_compiled_layer_follows_a_loaded_state():
    saved, layer = Projection(fastjl.sketch(20, 300)), Projection(fastjl.sketch(20, 300))
    compiled = torch.compile(layer, fullgraph=torch.__version__ >= "2.8", backend="eager")
    compiled(X)
    layer.load_state_dict(saved.state_dict())
    assert torch.equal(compiled(X), saved(X))


def test_a_wrong_state_or_input_is_refused():
    layer = Projection(A := fastjl.sketch(20, 300))
    for state, message in [
        (Projection(fastjl.sketch(21, 300)).state_dict(), r"size mismatch.*\(21, 300\)"),
        ({"_extra_state": layer.get_extra_state()[:800]}, "not valid JSON"),
        ({}, "Missing key"),
    ]:
        with pytest.raises(RuntimeError, match=message):
            layer.load_state_dict(state)
    assert layer.operator is A
    with pytest.raises(ValueError, match="expected length 300"):
        layer(X[:, 1:])
    with pytest.raises(TypeError, match="expected a tensor"):
        layer(X.numpy())
    with pytest.raises(TypeError, match=r"must be a fastjl\.Operator"):
        Projection(np.ones((2, 3)))
    with pytest.raises(TypeError, match="pickle it instead"):
        Projection(fastjl.with_random_signs(np.ones((2, 3)))).state_dict()


def test_each_model_has_the_documented_matrix():
    projector = GradientProjector(300, 20, seed=7)
    grads = {"weight": X[:, :290].unflatten(1, (29, 10)), "bias": X[:, 290:]}
    for model_id in (0, 3, 0):
        matrix = 20**0.5 * definitions.sketch(20, 300, 7 + 2**64 * model_id)
        for given in (grads, X):
            assert_close(projector.project(given, model_id), X @ torch.from_numpy(matrix).float().T)
        projector.free_memory()


def test_traks_keywords_and_a_short_gradient():
    projector = GradientProjector(
        grad_dim=300,
        proj_dim=512,
        seed=0,
        device="cpu",
        dtype=torch.float16,
        proj_type=projectors.ProjectionType.rademacher,
        max_batch_size=8,
        block_size=9,
    )
    result = projector.project(X, model_id=0)
    assert (result.shape, result.dtype, type(projector.proj_type)) == ((3, 512), torch.half, str)
    assert_close(result.float().norm(dim=1), 512**0.5 * X.norm(dim=1), rtol=1e-3, atol=0)
    assert GradientProjector(300, 20).project(X.half(), 0).dtype == torch.float32
    with pytest.raises(ValueError, match="model_id must be at least 0"):
        projector.project(X, -1)
    with pytest.raises(ValueError, match="proj_type must be one of"):
        GradientProjector(300, 20, proj_type="mask")


def trak_scores(model, batch, targets, projector, folder):
    options = {"device": "cpu", "use_half_precision": False, "logging_level": 40, "lambda_reg": 1.0}
    traker = TRAKer(
        model, "image_classification", len(batch[0]), folder, projector=projector, **options
    )
    for model_id in (0, 1):
        traker.load_checkpoint(model.state_dict(), model_id)
        traker.featurize(batch, num_samples=len(batch[0]))
    traker.finalize_features()
    for model_id in (0, 1):
        traker.start_scoring_checkpoint("test", model.state_dict(), model_id, len(targets[0]))
        traker.score(targets, num_samples=len(targets[0]))
    return np.array(traker.finalize_scores("test")).ravel()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # TRAK's own
def test_scores_in_trak_are_as_good_as_with_a_gaussian_matrix(tmp_path):
    torch.manual_seed(0)
    digits = load_digits()
    x, y = torch.tensor(digits.data[:240] / 16).float(), torch.tensor(digits.target[:240])
    model = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 10))
    optimiser = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(30):
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(x[:200]), y[:200]).backward()
        optimiser.step()
    n, data = sum(p.numel() for p in model.parameters()), ((x[:200], y[:200]), (x[200:], y[200:]))
    exact = trak_scores(model, *data, projectors.NoOpProjector(device="cpu"), tmp_path / "exact")

    def agreement(kind, seed):
        projector = kind(n, 512, seed, "normal", "cpu")
        scores = trak_scores(model, *data, projector, tmp_path / f"{kind.__name__}-{seed}")
        return np.corrcoef(scores, exact)[0, 1]

    ours, dense = (
        np.mean([agreement(kind, seed) for seed in range(6)])
        for kind in (GradientProjector, projectors.BasicProjector)
    )
    print(f"correlation with unprojected scores: {ours:.3f}, and Gaussian {dense:.3f}")
    assert 0.5 < dense < 0.99  # so that a worse projector could show
    assert ours > dense - 0.01


def test_a_pickled_projector_that_holds_its_scaled_operator():
    """As the first release pickled one that had been used."""
    projector, gradients = GradientProjector(64, 16, seed=3), torch.ones(2, 64)
    scaled = 4 * fastjl.sketch(16, 64, seed=3)
    vars(projector)["_latest"] = {0: scaled}
    projected = pickle.loads(pickle.dumps(projector)).project(gradients, model_id=0)
    assert torch.equal(projected, scaled.apply(gradients))
