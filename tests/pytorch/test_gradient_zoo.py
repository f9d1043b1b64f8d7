"""`GradientSketch` on whole models, against one backward pass for each sample."""

import pytest
import torch
from torch import nn

from fastjl.torch import GradientSketch
from tests.pytorch import zoo
from tests.pytorch.per_sample import FORMS, M, Model, assert_rows, check, one_by_one, sketched

pytestmark = [
    pytest.mark.usefixtures("seeded"),
    pytest.mark.filterwarnings("ignore:.*torch.jit.script.*"),  # in transformers
]

# A parameter that is missing here has gained or lost a fast rule.
REPLAYED = {
    **{name: [] for name in ("llama", "gemma2", "opt", "vit", "resnet", "convnext", "LoRA")},
    **{name: [] for name in ("attention, time-major", "sorted, 150 samples", "routed experts")},
    "gpt2": ["transformer.wpe.weight"],
    "masked subclass": ["other.weight"],
    "a weight used three ways": ["first.weight"],
}


@pytest.mark.parametrize("name", zoo.CASES)
def test_each_architecture(name):
    replayed = check(*zoo.CASES[name](), tolerance=1e-4)
    assert replayed == REPLAYED.get(name, replayed)


@pytest.mark.skipif(torch.__version__ < "2.11", reason="transformers runs the experts in a loop")
def test_experts_are_not_replayed():
    assert check(*zoo.CASES["mixtral"](), forms=FORMS[:1]) == []


def with_positions(samples):
    def forward(self, ids):
        return self.head(self.norm(self.words(ids) + self.places(torch.arange(8))).cumsum(1))

    layers = {"words": nn.Embedding(20, 6), "places": nn.Embedding(8, 6), "norm": nn.LayerNorm(6)}
    model, ids = Model(forward, **layers, head=nn.Linear(6, 20)), torch.randint(20, (samples, 8))
    return model, lambda: -model(ids).float().log_softmax(-1)[..., 0].sum(1)


@pytest.mark.parametrize("samples", [2, 8, 40])
@pytest.mark.parametrize(
    ("dtype", "small"),
    [
        *((dtype, small) for dtype in (None, torch.bfloat16) for small in (1e-3, 1e-8, 1e-12)),
        (torch.float16, 1e-4),
    ],
)
def test_a_large_sample_hides_no_small_one(dtype, small, samples):
    model, plain = with_positions(samples)
    for large in {0, samples // 2, samples - 1}:
        scales = torch.full([samples], small).index_fill(0, torch.tensor(large), 1) * 64

        def losses(scales=scales):
            with torch.autocast("cpu", dtype, enabled=bool(dtype)):
                return plain() * scales

        check(model, losses, tolerance=0.02 if dtype else 2e-5)


@pytest.mark.parametrize("is_time_major", [False, True])
@pytest.mark.parametrize(("large", "small"), [(20, 21), (21, 20), (39, 0)])
def test_a_row_that_just_two_share(large, small, is_time_major):
    """Before it, the same graph has a batch in which they share nothing."""
    model, x = nn.Sequential(nn.Linear(5, 4), nn.Tanh(), nn.Linear(4, 4)), torch.randn(40, 40, 5)
    mixing, scales = torch.eye(40), torch.ones(40).index_fill(0, torch.tensor(large), 1e8)

    def losses():
        y = model(x.transpose(0, 1)).transpose(0, 1) if is_time_major else model(x)
        return (mixing @ y.flatten(1)).sin().sum(1) * scales

    sketch = GradientSketch(model, M)
    assert_rows(sketched(sketch, losses), one_by_one(model, losses))
    mixing[small, large] = 1
    for each in (sketch, GradientSketch(model, M)):
        assert_rows(sketched(each, losses), one_by_one(model, losses))


@pytest.mark.parametrize("name", ["gpt2, padded", "llama"])
def test_autocast_and_16_bit_models(name):
    model, plain = zoo.CASES[name]()
    check(model, torch.autocast("cpu", torch.bfloat16)(plain), tolerance=0.02)
    check(model.bfloat16(), plain, tolerance=0.02)
    assert sketched(GradientSketch(model, M), plain).dtype == torch.float32


def test_tokens_pairs_and_packed_texts_as_samples():
    model, ids = zoo.causal("gpt2"), torch.randint(200, (4, 6))

    def of_tokens():
        return model(ids).logits.log_softmax(-1)[..., 5]

    def of_pairs():
        sums = of_tokens().sum(1)
        return nn.functional.softplus(sums[:2] - sums[2:])

    def of_packed():
        positions = torch.tensor([[0, 1, 2, 3, 0, 1]])
        logits = model(ids[:1], position_ids=positions, use_cache=False).logits
        return torch.stack([text.logsumexp(1).sum() for text in logits[0].split(4)])

    for losses in (lambda: of_tokens()[:2].flatten(), of_pairs, of_packed):
        check(model, losses, FORMS[:1])


def test_the_models_own_loss_gives_rows_of_its_mean():
    model, ids = zoo.causal("llama"), torch.randint(3, 200, (3, 6))

    def losses():
        logits = model(ids).logits[:, :-1]
        return nn.functional.cross_entropy(logits.mT, ids[:, 1:], reduction="none").sum(1) / 15

    with GradientSketch(model, M) as sketch:
        model(ids, labels=ids).loss.backward()
    assert_rows(sketch.take(), one_by_one(model, losses))


@pytest.mark.filterwarnings("ignore:.*gradient_checkpointing_enable.*")  # renamed only lately
def test_transformers_checkpoints():
    model, losses = zoo.CASES["llama"]()
    expected = one_by_one(model, losses)
    model.train().gradient_checkpointing_enable({"use_reentrant": False})
    for form in FORMS:
        assert_rows(sketched(GradientSketch(model, M), losses, form), expected)
