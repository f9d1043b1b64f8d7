"""`Projection` keeps the right matrix through all that training does to a model's state."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.func import functional_call, stack_module_state
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.testing import assert_close

import fastjl
from fastjl.operators import file_format
from fastjl.torch import Projection
from tests import definitions
from tests.operators.test_seeds import FIXTURES, assert_pinned
from tests.pytorch.ranks import on_two_ranks
from tests.support import normal

X = torch.from_numpy(normal((3, 300), "f"))
IN_ONE_GRAPH = torch.__version__ >= "2.8"
in_one_process = pytest.mark.filterwarnings(
    "ignore:torch.distributed is .*single process",
    "ignore:TypedStorage is deprecated",  # an older torch.distributed.checkpoint uses it
)


def layer(seed=None):
    return Projection(fastjl.sketch(20, 300, seed=seed))


def embedded(seed):
    return X @ torch.from_numpy(definitions.sketch(20, 300, seed)).float().T


def released_state(seed):
    """As the first format had it: the bytes of the saved file."""
    content = file_format.encoded(layer(seed).operator._recipe)
    return {"_extra_state": torch.tensor(list(content), dtype=torch.uint8)}


def data_parallel_cases(rank):
    def wrapped(projection, **options):
        model = nn.Sequential(projection, nn.Linear(20, 20, bias=False))
        nn.init.eye_(model[1].weight)
        with warnings.catch_warnings(record=True):  # of options that newer torch has renamed
            return DistributedDataParallel(model, **options)

    def step(model):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for _ in range(2):
                (result := model(X)).sum().backward()
        said = [str(each.message) for each in caught if "Projection" in str(each.message)]
        return result.detach(), said

    loaded_first, loaded_later = layer(0), wrapped(layer(0))
    step(loaded_later)
    if rank == 0:
        loaded_first.load_state_dict(layer(123).state_dict())
        loaded_later.module[0].load_state_dict(released_state(123))
    own_matrix = Projection(fastjl.with_random_signs(np.ones((20, 300))))
    return {
        "drawn": step(wrapped(layer())),
        "compiled": step(torch.compile(wrapped(layer()), backend="aot_eager")),
        "loaded first": step(wrapped(loaded_first)),
        "loaded later": step(loaded_later),
        "seeded, not shared": step(wrapped(layer(123), broadcast_buffers=False)),
        "drawn, not shared": step(wrapped(layer().bfloat16(), broadcast_buffers=False)),
        "own matrix": step(wrapped(own_matrix)),
    }


def test_all_ranks_have_one_matrix_or_are_warned(tmp_path):
    first, second = on_two_ranks(data_parallel_cases, tmp_path)
    for case in first:
        (result, said), (other, said_too) = first[case], second[case]
        if case in ("drawn, not shared", "own matrix"):
            assert len(said) == len(said_too) == 1 and "seed=" in said[0], case
            continue
        assert torch.equal(result, other) and not said + said_too, case
        if case not in ("drawn", "compiled"):
            assert_close(result, embedded(123))


def test_functional_call_uses_the_state_that_it_is_given():
    a, b = layer(0), layer(123)
    for state in (b.state_dict(), dict(b.named_buffers()), released_state(123)):
        assert_close(functional_call(a, state, X, strict=True), embedded(123))
        assert_close(a(X), embedded(0))
    of_all = torch.func.grad(lambda state, x: functional_call(a, state, x).sum(), (0, 1))
    expected = torch.func.grad(lambda x: b(x).sum())(X)
    assert_close(of_all(dict(b.state_dict()), X)[1], expected)
    with pytest.raises(RuntimeError, match="size mismatch"):
        functional_call(a, Projection(fastjl.sketch(21, 300)).state_dict(), X)


def test_an_ensemble_under_vmap_must_share_its_matrix():
    def run(*seeds):
        _, buffers = stack_module_state([layer(seed) for seed in seeds])
        return torch.vmap(lambda state, x: functional_call(layer(0).to("meta"), state, x))(
            buffers, X.expand(2, -1, -1)
        )

    assert_close(run(5, 5)[1], embedded(5))
    with pytest.raises(RuntimeError, match="vmap over states with different operators"):
        run(5, 6)


def test_a_compiled_call_follows_its_state_or_says_that_it_cannot():
    a = layer(0)
    a.state_dict()["_extra_state"].copy_(layer(123).state_dict()["_extra_state"])
    compiled = torch.compile(a, fullgraph=IN_ONE_GRAPH, backend="aot_eager")
    assert_close(compiled(X), embedded(123))
    a.state_dict()["_extra_state"].copy_(layer(7).state_dict()["_extra_state"])
    with pytest.raises(RuntimeError, match="load_state_dict"):
        compiled(X)
    a.load_state_dict(a.state_dict())
    assert_close(compiled(X), embedded(7))


@in_one_process
@pytest.mark.parametrize("seeds", [(123, 0), (0, 2**128 - 1)])
def test_a_distributed_checkpoint_loads_whatever_the_seeds(seeds, tmp_path):
    operators = (fastjl.sketch(20, 300, seed=seed) for seed in seeds)
    saved, fresh = (Projection(A + A + A + A) for A in operators)
    dcp.save(saved.state_dict(), checkpoint_id=tmp_path)
    dcp.load(fresh.state_dict(), checkpoint_id=tmp_path)  # in place, as for any other layer
    assert_close(fresh(X), 4 * embedded(seeds[0]))
    assert fresh.operator.seed == seeds[0]


@in_one_process
def test_a_distributed_checkpoint_of_the_first_format_opens_as_the_docs_say(tmp_path):
    dcp.save(released_state(123), checkpoint_id=tmp_path / "old")
    dcp_to_torch_save(tmp_path / "old", tmp_path / "old.pt")
    (fresh := layer(0)).load_state_dict(torch.load(tmp_path / "old.pt", weights_only=True))
    assert_close(fresh(X), embedded(123))


AVERAGES = {
    "sum": lambda value: sum([value] * 10) / 10,
    "shares": lambda value: sum(0.1 * value for _ in range(10)),
    "cast back": lambda value: sum(0.1 * value for _ in range(10)).to(value.dtype),
    "bfloat16": lambda value: sum(0.1 * value.bfloat16() for _ in range(10)),
    "moving, from zero": lambda value: 0.001 * value,
}


@pytest.mark.parametrize("average", AVERAGES.values(), ids=AVERAGES)
def test_averaged_copies_of_a_state_load(average):
    fresh = layer(0)
    fresh.load_state_dict({key: average(value) for key, value in layer(123).state_dict().items()})
    assert_close(fresh(X), embedded(123))


def test_averaged_copies_in_the_first_format_load():
    (fresh := layer(0)).load_state_dict(
        {"_extra_state": AVERAGES["shares"](released_state(123)["_extra_state"])}
    )
    assert_close(fresh(X), embedded(123))


def test_moving_averages_in_place():
    model = nn.Sequential(layer(123), nn.Linear(20, 2))
    by_hand = copy.deepcopy(model)
    by_torch = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(0.9), use_buffers=True)
    for _ in range(300):
        by_torch.update_parameters(model)
        for key, value in by_hand.state_dict().items():
            value.copy_(0.9 * value + (1 - 0.9) * model.state_dict()[key])
    for average in (by_hand, by_torch.module):
        assert_close(average[0](X), embedded(123))


def test_an_average_of_different_matrices_is_refused():
    states = [layer(seed).state_dict()["_extra_state"] for seed in (1, 1, 2)]
    with pytest.raises(RuntimeError, match="average of states with different operators"):
        layer(0).load_state_dict({"_extra_state": sum(states) / 3})


def test_the_matrix_survives_casts_empty_memory_and_inference_mode():
    with torch.device("meta"):
        unmade, assigned = layer(123), layer(0)
    assert unmade(X.to("meta")).shape == (3, 20)
    assigned.load_state_dict(layer(123).state_dict(), assign=True)
    with torch.inference_mode():
        inferring = layer(123)
    replaced = layer(0)
    replaced.operator = fastjl.sketch(20, 300, seed=123)
    for each in (unmade.to_empty(device="cpu"), assigned, inferring, replaced, layer(123).half()):
        (fresh := layer(0)).load_state_dict(each.state_dict())
        for twin in (each, fresh, copy.deepcopy(each)):
            assert_close(twin(X), embedded(123))


def test_the_state_follows_a_model_to_its_gpu(cuda):
    moved, assigned, x = layer(0).cuda(), layer(0), X.cuda()
    moved(x)
    moved.state_dict()["_extra_state"].data.copy_(layer(123).state_dict()["_extra_state"])
    assigned.load_state_dict(moved.state_dict(), assign=True)
    for each in (moved, assigned):
        assert all(buffer.is_cuda for buffer in each.buffers())
        assert_close(each(x).cpu(), embedded(123))


def test_an_exported_layer_refuses_another_state():
    program = torch.export.export(layer(5), (X,), strict=False).module()
    assert_close(program(X), embedded(5))
    next(program.buffers()).copy_(layer(6).state_dict()["_extra_state"])
    with pytest.raises(RuntimeError, match="made for another operator"):
        program(X)


def test_a_released_pickle_opens():
    old = pickle.loads((FIXTURES / "projection.module-pickle").read_bytes())
    (fresh := Projection(fastjl.sors(24, 300))).load_state_dict(old.state_dict())
    assert_pinned(fresh.operator, "sketch")
    assert torch.equal(old(X), fresh(X))


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
@pytest.mark.parametrize("layout", [torch.jagged, torch.strided])
def test_nested_tensors_work_as_with_a_linear_layer(layout):
    x = X.clone().requires_grad_()
    result = layer(5)(nested := torch.nested.as_nested_tensor([x[:1], x[1:]], layout=layout))
    assert [len(rows) for rows in result.unbind()] == [1, 2]
    assert_close(torch.cat(result.unbind()), embedded(5))
    sum(rows.sum() for rows in result.unbind()).backward()
    assert_close(x.grad, torch.func.grad(lambda x: layer(5)(x).sum())(X))
    if layout == torch.jagged:  # which can be added only if torch knows their lengths to be equal
        assert (result + nn.Linear(300, 20)(nested)).is_nested
    with pytest.raises(ValueError, match="nested tensor"):
        fastjl.sketch(1, 2).apply(nested, 1)
