"""DTensors, on two ranks."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import fastjl
from fastjl.torch import GradientProjector
from tests import definitions
from tests.pytorch.ranks import on_two_ranks
from tests.support import normal

pytestmark = pytest.mark.skipif(torch.__version__ < "2.6", reason="it has no public FSDP2")
A, MATRIX = fastjl.sketch(8, 91, seed=0), torch.from_numpy(definitions.sketch(8, 91, 0)).float()
X = torch.from_numpy(normal((5, 91), "f"))


def small_model():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(8, 9), nn.Tanh(), nn.Linear(9, 1))  # 91 numbers, unevenly


def sharded_cases(rank):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard
    from torch.distributed.tensor import DTensor, Partial, Replicate, Shard, distribute_tensor
    from torch.utils._python_dispatch import TorchDispatchMode

    mesh, results = init_device_mesh("cpu", (2,)), {}

    class Sent(TorchDispatchMode):
        numbers = 0

        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            if DTensor in types:
                return NotImplemented
            if "c10d" in function.namespace and "all_" in function.name():
                self.numbers += arguments[0].numel()
            return function(*arguments, **(options or {}))

    def placed(values, placement):
        return distribute_tensor(values, mesh, [placement])

    def record(name, call):
        with Sent() as sent:
            result = call()
        results[name] = result.full_tensor().detach(), sent.numbers

    by_batch, by_vector, copied = (placed(X, each) for each in (Shard(0), Shard(1), Replicate()))
    halves = DTensor.from_local(X * (0.25 + rank / 2), mesh, [Partial()])
    parts = [
        placed(X[:, :35].reshape(5, 7, 5), Shard(1)),
        placed(X[:, 35:70].reshape(5, 7, 5), Shard(2)),
        placed(X[:, 70:71], Shard(1)),  # of which one rank has nothing
        placed(X[:, 71:90], Replicate()),
        placed(X[:, 90], Replicate()),
    ]
    batch_parts = [placed(part, Shard(0)) for part in X.split(50, 1)]
    unseeded = fastjl.sketch(8, 91)
    for given in (by_batch, by_vector):
        for operator in (unseeded, 2 * unseeded, A + unseeded):
            with pytest.raises(ValueError, match="another seed on each rank"):
                operator.apply(given)
    torch.distributed.broadcast_object_list(seeds := [unseeded.seed])
    fastjl.sketch(8, 91, seed=seeds[0]).apply(by_vector)
    A.apply(copied)  # the ranks compare a seed only once
    record("batch", lambda: A.apply(by_batch))
    record("batch in parts", lambda: A.apply_parts(batch_parts))
    record("copies", lambda: A.apply(copied))
    record("vector", lambda: A.apply(by_vector))
    record("columns", lambda: (A @ by_vector.T).T)
    record("sum", lambda: A.apply(halves))
    record("parts", lambda: A.apply_parts(parts))

    A.apply_parts([part.requires_grad_() for part in parts]).sum().backward()
    results["derivative"] = torch.cat([part.grad.full_tensor().reshape(5, -1) for part in parts], 1)
    model = fully_shard(small_model(), mesh=mesh)
    model(X[:, :8]).sum().backward()
    gradients = {name: each.grad[None] for name, each in model.named_parameters()}
    # Gathered, and not recomputed: on gloo, torch 2.8 adds the ranks' gradients and others average.
    results["gradient"] = torch.cat([each.full_tensor().flatten() for each in gradients.values()])
    record("FSDP2", lambda: GradientProjector(91, 8).project(gradients, model_id=0))
    with pytest.raises(ValueError, match="sharded along the batch and others not"):
        A.apply_parts([batch_parts[0], placed(X[:, 50:], Shard(1))])
    return results


def test_only_m_numbers_per_point_travel(tmp_path):
    for results in on_two_ranks(sharded_cases, tmp_path):
        gradient = results.pop("gradient")
        assert gradient.count_nonzero() == 91
        assert_close(results.pop("derivative"), MATRIX.sum(0).expand(5, 91))
        assert_close(results.pop("FSDP2"), (8**0.5 * gradient[None] @ MATRIX.T, 8))
        for name, (result, sent) in results.items():
            assert_close(result, X @ MATRIX.T, msg=name)
            assert sent == (0 if name.startswith(("batch", "copies")) else 5 * 8), name
