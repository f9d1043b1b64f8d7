"""`GradientSketch` layer by layer, its options, and what it refuses."""

import copy
import math
from functools import partial

import pytest
import torch
from torch import nn
from torch.multiprocessing.reductions import StorageWeakRef
from torch.testing import assert_close
from torch.utils import checkpoint as checkpoints
from torch.utils.checkpoint import checkpoint

from fastjl.torch import GradientSketch
from fastjl.torch.gradients import rules
from tests import definitions
from tests.pytorch import zoo
from tests.pytorch.per_sample import (
    FORMS,
    M,
    Model,
    assert_rows,
    check,
    losses_of,
    one_by_one,
    seed_for,
    sketched,
)

pytestmark = pytest.mark.usefixtures("seeded")


def small_model():
    return nn.Sequential(nn.Linear(5, 4), nn.Tanh(), nn.Linear(4, 2))


def test_each_parameter_has_the_documented_matrix():
    model, x = nn.Sequential(nn.Conv1d(3, 20, 5)).double(), torch.randn(1, 3, 9).double()
    rows = sketched(GradientSketch(model, M, seed=7), losses := losses_of(model, x))
    losses().backward()
    of_weight = definitions.outer_sketch(M, (20, 15), seed_for("0.weight", 7))
    of_bias = definitions.sketch(M, M, seed_for("0.bias", 7))[:, :20]
    weight, bias = (each.grad.flatten().numpy() for each in model.parameters())
    assert_close(rows[0].numpy(), of_weight @ weight + of_bias @ bias)


LAYERS = {
    "Linear on vectors": (partial(nn.Linear, 7, 5), (7,)),
    "Linear on grids": (partial(nn.Linear, 7, 1, bias=False), (2, 4, 7)),
    "Conv1d": (partial(nn.Conv1d, 2, 3, 3), (2, 7)),
    "Conv2d": (partial(nn.Conv2d, 2, 3, (3, 2), (2, 1), (1, 2), (1, 2)), (2, 7, 6)),
    "Conv2d, same": (partial(nn.Conv2d, 2, 3, 3, 1, "same", padding_mode="reflect"), (2, 5, 6)),
    "Conv2d in groups": (partial(nn.Conv2d, 4, 6, 2, groups=2), (4, 5, 5)),
    "Conv3d": (partial(nn.Conv3d, 2, 3, 2), (2, 4, 4, 4)),
    "ConvTranspose2d": (partial(nn.ConvTranspose2d, 4, 6, 2, 2, 0, 1, groups=2), (4, 3, 3)),
    "LayerNorm": (partial(nn.LayerNorm, (3, 7)), (2, 3, 7)),
    "RMSNorm": (partial(nn.RMSNorm, 7), (4, 7)),
    "GroupNorm": (partial(nn.GroupNorm, 2, 4), (4, 3, 3)),
    "BatchNorm1d": (partial(nn.BatchNorm1d, 4), (4,)),
    "BatchNorm2d": (partial(nn.BatchNorm2d, 4), (4, 3, 3)),
    "InstanceNorm": (partial(nn.InstanceNorm1d, 4, affine=True), (4, 9)),
}


@pytest.mark.parametrize("layout", ["plain", "in place", "two for each sample, shuffled"])
@pytest.mark.parametrize("name", LAYERS)
def test_each_layer(name, layout, monkeypatch):
    monkeypatch.setattr(rules, "_MOST_FORMED_ENTRIES", 100)
    make, shape = LAYERS[name]
    model = nn.Sequential(make(), nn.LeakyReLU(0.3, inplace=layout == "in place")).eval()
    for each in model.parameters():
        nn.init.normal_(each, 0.5, 0.5)
    for each in model.buffers():
        each.copy_(torch.rand(each.shape) + 0.5)
    losses, order = losses_of(model, torch.randn(6, *shape)), torch.tensor([[4, 1], [0, 5], [3, 2]])
    if "shuffled" in layout:
        replayed = check(model, lambda: losses()[order].sum(1), FORMS[:1])
    else:
        replayed = check(model, losses)
    assert not replayed or name == "InstanceNorm"


@pytest.mark.parametrize(
    "shape", [(), (1,), (5,), (4, 1), (1, 4, 5), (3, 4, 5), (3, 1, 1)], ids=str
)
def test_a_bare_parameter_of_any_shape(shape):
    def forward(self, x):
        return (x * self.scale + self.shift).add(self.scale.expand_as(x), alpha=3) - self.shift / 2

    members = {name: nn.Parameter(torch.randn(shape)) for name in ("scale", "shift")}
    check(model := Model(forward, **members), losses_of(model, torch.randn(3, 4, 5)))


@pytest.mark.parametrize(
    "options", [{}, {"padding_idx": 2}, {"sparse": True}, {"scale_grad_by_freq": True}], ids=str
)
@pytest.mark.parametrize("shape", [(4,), (4, 6), (4, 2, 3)], ids=str)
@pytest.mark.parametrize("rows", [3, 90])
def test_embeddings(rows, shape, options):
    model = nn.Sequential(nn.Embedding(rows, 5, **options), nn.Linear(5, 3))
    check(model, losses_of(model, torch.randint(3, shape)))


def test_an_embedding_tables_gradient_is_never_formed():
    """It would take 80 GB for each sample."""
    table = nn.Embedding(10**9, 20, sparse=True, _weight=torch.ones(1, 20).expand(10**9, 20))
    losses = table(torch.tensor([[5, 10**9 - 1], [7, 7]])).flatten(1).sum(1)
    squares = GradientSketch(table, 4096).take(losses).square().sum(1)
    assert_close(squares, torch.tensor([40.0, 80.0]), rtol=0.2, atol=0)


@pytest.mark.parametrize("sparse", [False, True])
def test_embedding_bags(sparse):
    model = nn.EmbeddingBag(90, 5, sparse=sparse)
    assert check(model, losses_of(model, torch.randint(9, (4, 6)))) == ["weight"]


@pytest.mark.parametrize(
    ("change", "is_fast"),
    [
        *((change, True) for change in (torch.t, lambda w: w.T, lambda w: w.mT.double().float())),
        (lambda w: w.permute(-2, -1), False),
        (lambda w: 1 + w.T.T, True),
        (lambda w: w.T.reshape(2, 8).view(4, 4), False),
        (lambda w: w.view(2, 8).T.reshape(4, 4), False),
    ],
)
def test_a_weight_on_its_way_to_a_product(change, is_fast):
    model = Model(lambda s, x: x @ change(s.weight), weight=nn.Parameter(torch.randn(4, 4)))
    assert check(model, losses_of(model, torch.randn(3, 2, 4))) == ["weight"] * (not is_fast)


def test_sparse_input():
    model = small_model()
    check(model, losses_of(model, torch.randn(3, 5).relu().to_sparse()))


def test_tied_weights_a_layer_that_is_called_twice_and_modules():
    def forward(self, x):
        return self.head(self.inner(self.inner(self.words(x)).tanh()))

    model = Model(forward, words=nn.Embedding(9, 5), inner=nn.Linear(5, 5), head=nn.Linear(5, 9))
    model.head.weight = model.words.weight
    check(model, losses := losses_of(model, torch.randint(9, (3, 4))))
    check(model, losses, modules="head", skipped=["inner.weight", "inner.bias"])


def test_a_parameter_that_is_thawed_or_made_later_is_covered():
    model = nn.Sequential(nn.Linear(5, 4).requires_grad_(False), nn.LazyLinear(2))
    sketch, losses = GradientSketch(model, M), losses_of(model, torch.randn(3, 5))
    model[0].requires_grad_()
    assert_rows(sketched(sketch, losses), one_by_one(model, losses))


def test_a_loss_on_one_sample_of_a_square_time_major_batch():
    model, x = nn.Linear(8, 8), torch.randn(4, 4, 8)

    def losses():
        return model(x.transpose(0, 1)).square().sum((0, 2)) * torch.tensor([1, 0, 0, 0])

    check(model, losses, FORMS[:1])
    assert not sketched(GradientSketch(model, M), losses)[1:].any()


def test_one_graph_with_other_owners_in_each_batch():
    model, _ = zoo.custom(zoo.sorting)
    sketch, x = GradientSketch(model, M), torch.randn(5, 3, 16)
    x[:, 0, 0] = torch.arange(5.0)
    for batch in (x, x.flip(0), x, x[:3], x[:1], x[[3, 0, 1, 2]]):
        losses = losses_of(model, batch)
        assert_rows(sketched(sketch, losses), one_by_one(model, losses))


def test_samples_that_the_model_or_the_loss_mixes():
    model = nn.Sequential(nn.Linear(5, 4, False), nn.BatchNorm1d(4), nn.Linear(4, 3))
    x = torch.randn(3, 5)
    assert check(model, losses_of(model, x), FORMS[:1]) == ["1.weight", "0.weight"]
    model.eval()
    check(model, lambda: -(model(x) @ model(x + 1).T).log_softmax(1).diag(), FORMS[:1])
    check(model, lambda: model(x).sum(1) + model[0].weight.square().sum(), FORMS[:1])
    check(model, lambda: (y := model(x).sum(1)) - y.roll(1), FORMS[:1])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("fixed_layout", [False, True])
@pytest.mark.parametrize("spoilt", [[1], [0, 1, 2]])
def test_an_overflow_spoils_neither_other_samples_nor_later_batches(spoilt, fixed_layout, form):
    model, losses = zoo.custom(
        lambda s, x: s.last(s.first(x) + s.other(x[0] * 0)), nn.PReLU, (3, 6, 16)
    )
    sketch, expected = (
        GradientSketch(model, M, fixed_layout=fixed_layout),
        one_by_one(model, losses),
    )
    scales = torch.ones(3).index_fill(0, torch.tensor(spoilt), math.inf)
    rows = sketched(sketch, lambda: losses() * scales, form)
    assert not rows[spoilt].isfinite().any()
    assert_rows(rows[scales == 1], expected[scales == 1])
    assert_rows(sketched(sketch, losses, form), expected)
    assert sketch.replayed == ["other.weight"]


@pytest.mark.parametrize("form", FORMS)
def test_an_empty_batch(form):
    model = small_model()
    assert sketched(GradientSketch(model, M), losses_of(model, torch.ones(0, 5)), form).shape == (
        0,
        M,
    )


@pytest.mark.parametrize(
    ("change", "forms"), [(lambda g: -2 * g, FORMS), (lambda g: g.clamp(-0.1, 0.1), FORMS[:1])]
)
def test_hooks_that_change_a_gradient_act_once(change, forms):
    def forward(self, x):
        hidden = self.other(self.first(x))
        hidden.register_hook(change)
        return self.last(hidden)

    check(*zoo.custom(forward, nn.PReLU), forms)


def test_take_changes_no_grad_and_frees_the_graph():
    model, x = small_model(), torch.randn(3, 5)
    with GradientSketch(model, M) as sketch:
        hidden = model[:2](x)
        memory, losses = StorageWeakRef(hidden.untyped_storage()), model[2](hidden).sum(1)
        del hidden
        rows = sketch.take(losses, retain_graph=True)
        assert not memory.expired() and all(each.grad is None for each in model.parameters())
        losses.mean().backward(retain_graph=True)
        assert model[0].weight.grad.any()
        with torch.no_grad():
            assert torch.equal(sketch.take(losses), rows) and not rows.requires_grad
        assert memory.expired()
        with pytest.raises(RuntimeError, match="retain_graph=True"):
            sketch.take(losses)


@pytest.mark.parametrize("form", FORMS)
def test_checkpointing_stays_in_force(form):
    """The first layer's rule runs outside a pass, and the slope's replay stops early."""
    alive, counts = [], []

    def block(self, x):
        counts.append(sum(not each.expired() for each in alive))
        hidden = self.other(self.first(x))
        alive.append(StorageWeakRef(hidden.untyped_storage()))
        return self.last(hidden)

    model, losses = zoo.custom(partial(checkpoint, block, use_reentrant=False), nn.PReLU, (6, 16))
    expected = one_by_one(model, losses)
    assert_rows(sketched(GradientSketch(model, M), losses, form), expected)
    assert len(counts) > 12 and not any(counts)


def counting_passes(model, x):
    passes = []

    def losses():
        y = model(x)
        y.register_hook(lambda _: passes.append(1))
        return y.sin().flatten(1).sum(1)

    return losses, passes


@pytest.mark.parametrize("form", FORMS)
def test_a_fixed_layout_is_probed_once_for_each_shape(form):
    model = small_model()
    usual, fixed = (GradientSketch(model, M, fixed_layout=each) for each in (False, True))
    for shape, count in [((3, 5), 2), ((3, 5), 1), ((3, 2, 5), 2), ((4, 5), 2), ((3, 5), 1)]:
        losses, passes = counting_passes(model, torch.randn(shape))
        expected = one_by_one(model, losses)
        for sketch, wanted in ((usual, 2), (fixed, count)):
            passes.clear()
            assert_rows(sketched(sketch, losses, form), expected)
            assert len(passes) == wanted


@pytest.mark.parametrize("name", ["gpt2, padded", "t5, square", "weight norm", "resnet"])
def test_a_fixed_layout_may_have_shared_rows(name):
    check(*zoo.CASES[name](), fixed_layout=True)


@pytest.mark.parametrize("name", ["sorted", "time-major", "routed experts"])
def test_a_fixed_layout_must_be_plain(name):
    model, losses = zoo.CASES[name]()
    sketch = GradientSketch(model, M, fixed_layout=True)
    assert not sketched(sketch, lambda: 0 * losses()).any()  # which shows no order
    with pytest.raises(ValueError, match=r"fixed_layout.*(weight|bias) in another order"):
        sketched(sketch, losses)


@pytest.mark.parametrize("kinds", ["mm", "vv", "mv", "vm", "-m", "m-", "v-"])
def test_preconditioning(kinds):
    def forward(self, ids):
        x = self.convolution(self.words(ids).mT).mT
        return self.last(self.first(x).tanh() @ self.square) @ self.replayed.tril()

    layers = {"words": nn.Embedding(9, 5), "convolution": nn.Conv1d(5, 4, 2)}
    layers |= {"first": nn.Linear(4, 6), "last": nn.Linear(3, 7)}
    bare = {"square": torch.randn(6, 3), "replayed": torch.randn(7, 2)}
    model = Model(forward, **layers, **{name: nn.Parameter(x) for name, x in bare.items()})
    pairs = {}
    for name, each in model.named_parameters():
        sides = len(each), each[0].numel()
        pair = [
            {"m": torch.randn(n, n), "v": torch.randn(n), "-": None}[kind]
            for kind, n in zip(kinds, sides, strict=True)
        ]
        pairs[name] = pair if each.ndim > 1 else (pair[0], None)

    def changed(name, gradient):
        P, Q = (x if x is None or x.ndim == 2 else x.diag() for x in pairs[name])
        G = gradient.reshape(len(gradient), -1)
        G = G if P is None else P.double() @ G
        return G if Q is None else G @ Q.double()

    losses = losses_of(model, torch.randint(9, (3, 4)))
    P = pairs["last.bias"][0]
    sketch = GradientSketch(
        model, M, precondition=pairs | {"last.bias": P if P is None else P.numpy()}
    )
    assert_rows(sketched(sketch, losses), one_by_one(model, losses, changed=changed))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modules": ["3"]}, "named_modules"),
        ({"modules": "1"}, "no trainable parameter"),
        ({"fixed_layout": "yes"}, "True or False"),
        ({"precondition": [1]}, "must map names"),
        ({"precondition": {"0": (None, None)}}, "named_parameters.*'0'"),
        ({"precondition": {"0.weight": torch.eye(4)}}, "must be a pair"),
        ({"precondition": {"0.weight": (torch.eye(5), None)}}, r"P of.*expected \(4, 4\)"),
        ({"precondition": {"0.weight": (None, torch.ones(5) / 0)}}, "Q of.*finite"),
        ({"precondition": {"0.weight": ("P", None)}}, "must be a tensor"),
        ({"precondition": {"0.bias": (None, torch.ones(1))}}, "P alone"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        GradientSketch(small_model(), M, **options)


def test_bad_losses():
    model, x = small_model(), torch.randn(3, 5)
    for losses, message in [
        (model(x).sum(), "one real loss for each sample"),
        (model(x), r"shape \(3, 2\)"),
        ([model(x).sum()], "must be a plain tensor"),
        (model(x).sum(1).detach(), "no gradient"),
        (copy.deepcopy(model)(x).sum(1), "none of the parameters"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            GradientSketch(model, M).take(losses)


class _Reversible(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, layer):
        ctx.x, ctx.layer = x.detach().requires_grad_(), layer
        return layer(x)

    @staticmethod
    @torch.enable_grad()
    def backward(ctx, gradient):
        ctx.layer(ctx.x).backward(gradient)
        return ctx.x.grad, None


def _selectively(layer, x):
    contexts = partial(
        checkpoints.create_selective_checkpoint_contexts, [torch.ops.aten.addmm.default]
    )
    return checkpoint(lambda x: layer(x).tanh(), x, use_reentrant=False, context_fn=contexts)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("run", "message"),
    [
        (partial(checkpoint, use_reentrant=True), "use_reentrant=False"),
        (_selectively, "leave out its context_fn"),
        (
            lambda layer, x: _Reversible.apply(x, layer),
            r"other\.(weight|bias) gets its gradient from",
        ),
    ],
)
def test_hidden_graphs_are_refused(run, message, form):
    def forward(self, x):
        return self.last(run(self.other, x.clone().requires_grad_()))

    model, losses = zoo.custom(forward, partial(nn.Linear, 16, 16), (3, 16))
    with pytest.raises(RuntimeError, match=message):
        sketched(GradientSketch(model, M), losses, form)


def test_complex_parameters_are_refused_unless_left_out():
    def forward(self, x):
        return self.last(self.other(self.first(x).cfloat()).abs())

    model, losses = zoo.custom(forward, partial(nn.Linear, 16, 16, dtype=torch.cfloat))
    with pytest.raises(TypeError, match=r"other\.weight is complex.*modules="):
        sketched(GradientSketch(model, M), losses)
    check(model, losses, modules=["first", "last"], skipped=["other.weight", "other.bias"])
