"""`GradientSketch` gives the same rows inside torch's wrappers, and on a GPU."""

from contextlib import nullcontext

import pytest
import torch
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from fastjl.torch import GradientSketch
from tests.pytorch.per_sample import FORMS, M, assert_rows, losses_of, one_by_one, sketched
from tests.pytorch.ranks import on_two_ranks


class Network(nn.Module):
    """Its positions and its slopes are replayed."""

    def __init__(self, layers=2):
        super().__init__()
        torch.manual_seed(0)
        self.words, self.places = nn.Embedding(9, 6), nn.Embedding(5, 6)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(6), nn.Linear(6, 7), nn.PReLU(), nn.Linear(7, 6))
            for _ in range(layers)
        )
        self.module = nn.Linear(6, 3)  # this name is the user's own, and stays

    def forward(self, ids):
        x = self.words(ids) + self.places(torch.arange(5, device=ids.device))
        for block in self.blocks:
            x = x + block(x.transpose(0, 1)).transpose(0, 1)
        return self.module(x)


IDS = torch.randint(9, (7, 5), generator=torch.Generator().manual_seed(0))


def expected_rows(layers=2):
    return one_by_one(model := Network(layers), losses_of(model, IDS))


def in_blocks(wrap, model):
    model.blocks = nn.ModuleList(map(wrap, model.blocks))
    return model


def compiled(model):
    return torch.compile(model, backend="aot_eager")


@pytest.mark.filterwarnings("ignore:.*(torch.jit.script|not a leaf|Graph break).*")  # in torch
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "wrap",
    [
        nn.DataParallel,
        compiled,
        checkpoint_wrapper,
        lambda model: in_blocks(compiled, model),
        lambda model: compiled(in_blocks(checkpoint_wrapper, model)),
    ],
)
def test_wrappers_in_one_process(wrap, form, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)  # for DataParallel
    model = wrap(Network())
    losses = losses_of(model, IDS)
    losses().sum().backward()
    assert_rows(sketched(GradientSketch(model, M), losses, form), expected_rows())


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")
def test_a_scripted_model():
    model = torch.jit.script(Network())
    assert_rows(sketched(GradientSketch(model, M), losses_of(model, IDS)), expected_rows())


def test_options_take_names_with_and_without_the_wrappers():
    def rows(model, prefix):
        options = {
            "modules": f"{prefix}module",
            "precondition": {f"{prefix}module.bias": torch.ones(3) * 5},
        }
        return sketched(GradientSketch(model, M, **options), losses_of(model, IDS))

    for prefix in ("", "_checkpoint_wrapped_module."):
        assert_close(rows(checkpoint_wrapper(Network()), prefix), rows(Network(), ""))


def distributed_cases(rank):
    """The ranks' batches need different numbers of passes."""
    from torch.distributed.device_mesh import init_device_mesh

    if torch.__version__ < "2.6":
        from torch.distributed._composable.fsdp import fully_shard
    else:
        from torch.distributed.fsdp import fully_shard

    def sharded(model):
        for module in (*model.blocks, model.places, model):
            fully_shard(module, mesh=init_device_mesh("cpu", (2,)))
        return model

    wrappers = {
        "DDP": nn.parallel.DistributedDataParallel,
        "DDP, unused": lambda x: nn.parallel.DistributedDataParallel(
            x, find_unused_parameters=True
        ),
        "FSDP2": sharded,
        "FSDP2, checkpoints": lambda model: sharded(in_blocks(checkpoint_wrapper, model)),
    }
    results = {}
    for name, wrap in wrappers.items():
        if "FSDP2" in name and torch.__version__ < "2.6":  # it needs a GPU there
            continue
        model, twin, ids = wrap(Network()), wrap(Network()), IDS[1:] if rank else IDS[:1]
        sketch, losses = GradientSketch(model, M), losses_of(model, ids)
        results[name] = [sketched(sketch, losses, form) for form in FORMS * 2]
        for each in (model, twin, twin, twin):
            losses_of(each, ids)().sum().backward()
        for ours, theirs in zip(model.parameters(), twin.parameters(), strict=True):
            assert type(ours) is type(theirs)
            assert_close(ours.grad, theirs.grad)
    return results


def test_wrappers_on_two_ranks(tmp_path):
    expected = expected_rows()
    for rank, results in enumerate(on_two_ranks(distributed_cases, tmp_path)):
        for rows in results.values():
            for each in rows:
                assert_rows(each, expected[1:] if rank else expected[:1])


class Waits(TorchDispatchMode):
    """Counts the operations for which the host must wait for the device."""

    count = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result, name = operation(*arguments, **(options or {})), operation.overloadpacket.__name__
        if name in ("_to_copy", "copy_"):
            self.count += arguments[name == "copy_"].device != result.device
        elif arguments and getattr(arguments[0], "is_cuda", False):
            is_dynamic = torch.Tag.dynamic_output_shape in operation.tags and name != "index"
            self.count += is_dynamic or torch.Tag.data_dependent_output in operation.tags
        return result


@pytest.mark.parametrize("form", FORMS)
def test_a_deeper_model_waits_for_the_gpu_no_more_often(form, cuda):
    from tests.virtual_gpu.torch_kernels import AllThroughTheHost

    counts = []
    for layers in (1, 3):
        model = Network(layers).cuda()
        sketch, losses = GradientSketch(model, M), losses_of(model, IDS.cuda())
        with (
            AllThroughTheHost()
            if torch.cuda.get_device_name().startswith("Virtual")
            else nullcontext()
        ):
            sketched(sketch, losses, form)
            with Waits() as waits:
                rows = sketched(sketch, losses, form)
        assert rows.is_cuda
        assert_rows(rows, expected_rows(layers), 1e-4)
        counts.append(waits.count)
    assert 0 < counts[0] == counts[1] <= 12
