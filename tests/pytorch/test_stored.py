"""What release 0.1 stored through torch still opens, and names the same matrices."""

import json
import pickle

import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

import fastjl.torch  # noqa: F401  Registers the operations.
from tests import definitions
from tests.operators.test_seeds import FIXTURES
from tests.support import normal

X = torch.from_numpy(normal((3, 40), "f"))


def times(x, matrix):
    return x @ torch.from_numpy(matrix).float().T


def test_the_operations_keep_their_schemas():
    schemas = json.loads((FIXTURES / "operations.schemas").read_text())
    names = (schema.removeprefix("fastjl::").partition("(")[0] for schema in schemas)
    assert [str(getattr(torch.ops.fastjl, name).default._schema) for name in names] == schemas


@pytest.mark.skipif(torch.__version__ < "2.14", reason="torch 2.14 exported it")
@pytest.mark.filterwarnings("ignore:The given buffer is not writable")  # in torch
def test_an_exported_program():
    sors, outer = definitions.sors(8, 40, 3), (X[:, :5, None] * X[:, None, 5:13]).flatten(1)
    expected = (
        times(X, definitions.sketch(8, 40, 5)),
        times(X, 2 * sors),
        times(X, sors),
        times(outer, definitions.outer_sketch(24, (5, 8), 4)),
        times(X[:, :32], scipy.linalg.hadamard(32) / 32**0.5),
    )
    assert_close(torch.export.load(FIXTURES / "program.pt2").module()(X), expected)


@pytest.mark.skipif(torch.__version__ < "2.14", reason="torch 2.14 pickled it")
def test_a_pickled_graph():
    graph = pickle.loads((FIXTURES / "graph.fx-pickle").read_bytes())
    assert_close(graph(X), times(X, scipy.linalg.hadamard(8) / 8**0.5 @ definitions.sors(8, 40, 3)))
