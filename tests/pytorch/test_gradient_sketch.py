"""`GradientSketch` against one backward pass for each sample, and `apply_outer` on tensors."""

import copy
import hashlib

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import fastjl
from fastjl.torch import GradientSketch, layer_gradients
from tests import definitions

M = 64


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def imported_transformers():
    if torch.__version__ < "2.6":
        pytest.skip("transformers needs torch 2.6")
    import transformers.pytorch_utils

    return transformers


def matrix_for(name, parameter, seed=0):
    own = int.from_bytes(hashlib.sha256(f"{seed}/{name}".encode()).digest()[:16], "little")
    if parameter.ndim > 1:
        return definitions.outer_sketch(M, (len(parameter), parameter[0].numel()), own)
    return definitions.sketch(M, max(M, len(parameter)), own)[:, : len(parameter)]


def loss_of(model, *inputs):
    output = model(*inputs)
    return getattr(output, "logits", output).float().sin().sum()


def one_by_one(model, inputs, loss=loss_of, skipped=()):
    named = {n: p for n, p in model.named_parameters() if p.requires_grad and n not in skipped}
    matrices = {name: torch.from_numpy(matrix_for(name, each)) for name, each in named.items()}
    rows = []
    for i in range(len(inputs[0])):
        model.zero_grad()
        loss(model, *(x[i : i + 1] for x in inputs)).backward()
        used = {name: each.grad for name, each in named.items() if each.grad is not None}
        rows.append(
            sum(matrices[name] @ g.to_dense().double().flatten() for name, g in used.items())
        )
    model.zero_grad()
    return torch.stack(rows)


def check(model, *inputs, loss=loss_of, tolerance=2e-5, skipped=(), **options):
    expected = one_by_one(model, inputs, loss, skipped)
    loss(plain := copy.deepcopy(model), *inputs).backward()
    with GradientSketch(model, M, **options) as sketch:
        loss(model, *inputs).backward()
        result = sketch.take()
    assert sorted(sketch.skipped) == sorted(skipped)
    assert (result - expected).norm() <= tolerance * expected.norm()
    for ours, theirs in zip(model.parameters(), plain.parameters(), strict=True):
        assert_close(ours.grad, theirs.grad)
    return result


class Model(nn.Module):
    def __init__(self, forward, **members):
        super().__init__()
        self.function = forward
        for name, member in members.items():
            setattr(self, name, member)

    def forward(self, *inputs):
        return self.function(self, *inputs)


def randomised(model):
    for each in model.parameters():
        nn.init.normal_(each, 0.5, 0.5)
    for each in model.buffers():
        each.copy_(torch.rand(each.shape) + 0.5)
    return model.eval()


LAYERS = {
    "Linear on vectors": (lambda: nn.Linear(7, 5), (7,)),
    "Linear on grids": (lambda: nn.Linear(7, 1, bias=False), (2, 4, 7)),
    "Conv1D": (lambda: imported_transformers().pytorch_utils.Conv1D(5, 7), (4, 7)),
    "Conv2d": (lambda: nn.Conv2d(2, 3, (3, 2), (2, 1), (1, 2), (1, 2)), (2, 7, 6)),
    "Conv2d, same": (lambda: nn.Conv2d(2, 3, 3, 1, "same", padding_mode="reflect"), (2, 5, 6)),
    "Conv2d in groups": (lambda: nn.Conv2d(4, 6, 2, groups=2), (4, 5, 5)),
    "LayerNorm": (lambda: nn.LayerNorm((3, 7)), (2, 3, 7)),
    "RMSNorm": (lambda: nn.RMSNorm(7), (4, 7)),
    "GroupNorm": (lambda: nn.GroupNorm(2, 4), (4, 3, 3)),
    "BatchNorm1d": (lambda: nn.BatchNorm1d(4), (4,)),
    "BatchNorm2d": (lambda: nn.BatchNorm2d(4), (4, 3, 3)),
    "InstanceNorm": (lambda: nn.InstanceNorm1d(4, affine=True), (4, 9)),
}


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("name", LAYERS)
def test_each_layer(name, in_place, monkeypatch):
    monkeypatch.setattr(layer_gradients, "_MOST_UNFOLDED_ENTRIES", 600)
    make, shape = LAYERS[name]
    model = randomised(nn.Sequential(make(), nn.LeakyReLU(0.3, inplace=in_place)))
    check(model, torch.randn(3, *shape))


@pytest.mark.parametrize("options", [{}, {"padding_idx": 2}, {"sparse": True}], ids=str)
@pytest.mark.parametrize("shape", [(4,), (4, 6), (4, 2, 3)], ids=str)
@pytest.mark.parametrize("rows", [3, 90])
def test_embeddings(rows, shape, options):
    check(nn.Sequential(nn.Embedding(rows, 5, **options), nn.Linear(5, 3)), torch.randint(3, shape))


@pytest.mark.parametrize("positions", [torch.arange(4), torch.arange(4)[None]])
@pytest.mark.parametrize("batch", [1, 3, 4])
def test_positions_that_all_samples_share(positions, batch):
    def forward(self, x):
        return self.words(x) + self.places(positions).to(x.device)

    model = Model(forward, words=nn.Embedding(9, 5), places=nn.Embedding(4, 5))
    check(model, torch.randint(9, (batch, 4)))


def test_tied_weights_and_a_layer_that_is_called_twice():
    def forward(self, x):
        return self.head(self.inner(self.inner(self.words(x)).tanh()))

    model = Model(forward, words=nn.Embedding(9, 5), inner=nn.Linear(5, 5), head=nn.Linear(5, 9))
    model.head.weight = model.words.weight
    check(model, x := torch.randint(9, (3, 4)))
    check(model, x, modules="head", skipped=["inner.weight", "inner.bias"])


def test_lora_on_frozen_layers():
    def forward(self, x):
        return self.last(self.base(x) + 2 * self.up(self.down(x)))

    layers = {"base": (30, 20), "down": (30, 2), "up": (2, 20), "last": (20, 3)}
    model = Model(forward, **{name: nn.Linear(*sides) for name, sides in layers.items()})
    model.base.requires_grad_(False)
    model.last.weight.requires_grad_(False)
    check(model, torch.randn(3, 4, 30))


def language_model(kind):
    transformers = imported_transformers()
    sizes = {"vocab_size": 50, "bos_token_id": 0, "eos_token_id": 0, "use_cache": False}
    if kind == "GPT-2":
        config = transformers.GPT2Config(n_embd=8, n_layer=2, n_head=2, n_positions=16, **sizes)
    else:
        layers = {"hidden_size": 8, "intermediate_size": 12, "num_hidden_layers": 2}
        config = transformers.LlamaConfig(num_attention_heads=2, **layers, **sizes)
    return transformers.AutoModelForCausalLM.from_config(config).eval()


def masked_loss(model, ids, mask):
    logits = model(input_ids=ids, attention_mask=mask).logits[:, :-1].float()
    return (
        nn.functional.cross_entropy(logits.mT, ids[:, 1:], reduction="none") * mask[:, 1:]
    ).sum()


def padded_texts():
    return torch.randint(50, (3, 7)), (torch.arange(7) < torch.tensor([[7], [3], [5]])).long()


@pytest.mark.parametrize("kind", ["GPT-2", "Llama"])
def test_language_models_on_padded_texts(kind):
    model, (ids, mask) = language_model(kind), padded_texts()
    result = check(model, ids, mask, loss=masked_loss)
    unpadded = one_by_one(model, (ids[1:2, :3], mask[1:2, :3]), masked_loss)
    assert_close(result[1:2], unpadded.float(), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kind", ["GPT-2", "Llama"])
def test_autocast_and_16_bit_models(kind):
    def loss(*arguments):
        with torch.autocast("cpu", torch.bfloat16):
            return masked_loss(*arguments)

    assert (
        check(language_model(kind), *padded_texts(), loss=loss, tolerance=0.02).dtype == torch.float
    )
    check(language_model(kind).bfloat16(), *padded_texts(), loss=masked_loss, tolerance=0.02)


@pytest.mark.parametrize("is_reentrant", [False, True])
def test_checkpointing_stays_in_force(is_reentrant):
    alive = []

    def block(layers, x):
        hidden = layers[0](x).tanh()
        alive.append(torch.multiprocessing.reductions.StorageWeakRef(hidden.untyped_storage()))
        return layers[1](hidden)

    def forward(self, x):
        result = checkpoint(block, self.layers, self.first(x), use_reentrant=is_reentrant)
        assert alive[-1].expired()
        return result

    layers = nn.ModuleList([nn.Linear(6, 9), nn.Linear(9, 2)])
    check(Model(forward, first=nn.Linear(5, 6), layers=layers), torch.randn(3, 4, 5))


def test_batches_in_turn_and_two_losses_for_one():
    model, x = (
        nn.Sequential(nn.Linear(5, 4), nn.Tanh(), nn.Linear(4, 2)).double(),
        torch.randn(5, 5).double(),
    )
    expected, sketch = one_by_one(model, [x]), GradientSketch(model, M)
    with sketch:
        with torch.no_grad():
            model(x)
        (loss := loss_of(model, x[:2])).backward(retain_graph=True)
        loss.backward()
        assert_close(sketch.take(), 2 * expected[:2])
    loss_of(model, x).backward()  # which it no longer sees
    with sketch:
        with pytest.raises(RuntimeError, match="inside the with block"):
            sketch.take()
        loss_of(model, x[2:]).backward()
        with pytest.raises(RuntimeError, match=r"take\(\) after each batch"):
            loss_of(model, x).backward()
    assert_close(sketch.take(), expected[2:])


class Doubled(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


@pytest.mark.parametrize(
    ("forward", "other", "skipped", "reason"),
    [
        (lambda s, x: s.other(x), nn.PReLU(), ["other.weight"], "does not know"),
        (
            lambda s, x: s.other(x.flatten(0, 1)),
            nn.Linear(5, 2, False),
            ["other.weight"],
            "not the batch of 3",
        ),
        (
            lambda s, x: s.other(x.transpose(0, 1)),
            nn.LayerNorm(5, bias=False),
            ["other.weight"],
            "not the batch",
        ),
        (
            lambda s, x: x @ s.other.weight,
            nn.Linear(5, 5, False),
            ["other.weight"],
            "used elsewhere",
        ),
        (
            lambda s, x: x * s.other(torch.arange(4)),
            nn.Embedding(4, 5),
            ["other.weight"],
            "used elsewhere",
        ),
    ],
)
def test_what_it_cannot_cover_is_named(forward, other, skipped, reason):
    model = Model(lambda s, x: forward(s, s.first(x)), first=nn.Linear(5, 5), other=other)
    with pytest.warns(RuntimeWarning, match=f"other.weight: .*{reason}"):
        check(model, torch.randn(3, 4, 5), skipped=skipped)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (nn.Sequential(Doubled(5, 5, False)), "0.weight"),
        (Model(lambda s, x: s.one(x) @ s.one.weight, one=nn.Linear(5, 5)), "one.weight"),
        (nn.Sequential(nn.Linear(5, 4), nn.TransformerEncoderLayer(4, 1, 4)), "1.linear1.weight"),
    ],
)
def test_what_would_be_wrong_is_named(model, name):
    with pytest.warns(RuntimeWarning) as caught, GradientSketch(model, M) as sketch:
        loss_of(model, torch.randn(3, 3, 5)).backward()
        sketch.take()
    assert name in sketch.skipped and any(name in str(each.message) for each in caught)


def test_errors():
    model = nn.Sequential(nn.Linear(5, 4), nn.BatchNorm1d(4, affine=False))
    with pytest.raises(RuntimeError, match=r"model\.eval"), GradientSketch(model, M):
        model(torch.randn(3, 5))
    with pytest.raises(ValueError, match="named_modules"):
        GradientSketch(model, M, modules=["2"])
    with pytest.raises(ValueError, match="no trainable parameter"):
        GradientSketch(model.requires_grad_(False), M)


def test_an_embedding_tables_gradient_is_never_formed():
    """It would take 80 GB for each sample."""
    table = nn.Embedding(10**9, 20, sparse=True, _weight=torch.ones(1, 20).expand(10**9, 20))
    with GradientSketch(table, 4096) as sketch:
        torch.autograd.grad(table(torch.tensor([[5, 10**9 - 1], [7, 7]])).sum(), table.weight)
        assert_close(sketch.take().square().sum(1), torch.tensor([40.0, 80.0]), rtol=0.2, atol=0)


A, MATRIX = (lib.outer_sketch(100, (20, 15), seed=0) for lib in (fastjl, definitions))


def by_forming(left, right):
    return (left.mT @ right).flatten(-2) @ torch.from_numpy(MATRIX).to(left.dtype).T


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_apply_outer_on_tensors(dtype, device):
    left, right = torch.randn(3, 4, 20).to(dtype), torch.randn(3, 4, 15).to(dtype)
    factors = [factor.to(device.place) for factor in (left, right)]
    out = A.apply_outer(*factors).zero_()
    assert A.apply_outer(*factors, out=out) is out
    assert_close(out.cpu(), by_forming(left.float(), right.float()))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")  # inside torch's forward mode
@pytest.mark.parametrize("sides", [(20, 15), (2, 150)])
def test_apply_outer_is_differentiable(sides):
    B = fastjl.outer_sketch(100, sides, width=32, seed=0)
    factors = [torch.randn(2, 3, side, dtype=torch.double, requires_grad=True) for side in sides]
    assert_close(B.apply_outer(*factors), B.apply_outer(*(each.detach() for each in factors)))
    assert torch.autograd.gradcheck(B.apply_outer, factors, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(B.apply_outer, factors, fast_mode=True)


def test_apply_outer_is_traced_and_ignores_autocast():
    left, right = torch.randn(3, 4, 20), torch.randn(3, 4, 15)
    compiled = torch.compile(
        lambda a, b: A.apply_outer(a, b), fullgraph=torch.__version__ >= "2.8", backend="aot_eager"
    )
    for function in (compiled, torch.vmap(A.apply_outer)):
        with torch.autocast("cpu", torch.bfloat16):
            result = function(left, right)
        assert_close(result, by_forming(left, right))
    with pytest.raises(TypeError, match="two dense tensors"):
        A.apply_outer(left, right.numpy())
